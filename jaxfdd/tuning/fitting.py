"""One fit of a plant to logs: the likelihood with its priors, the search, and the plants of the folds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfdd.diagnosis.log_warnings import FAR_START
from jaxfdd.errors import InputError, RunError, position, raise_on_failure
from jaxfdd.filters.gaussian import GaussianFilter
from jaxfdd.filters.wrapping import FilterKind, built_filter
from jaxfdd.model import checks
from jaxfdd.model.logs.calendars import Calendar
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.uncertainty import Uncertainty
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.running.block import default_inputs
from jaxfdd.running.clock import Spacing, with_spacing
from jaxfdd.running.pieces import Rows
from jaxfdd.tuning.consistency import standard_errors
from jaxfdd.tuning.likelihood import Fit, evaluate
from jaxfdd.tuning.search import Search, maximise, trust_region_step
from jaxfdd.tuning.unknowns import Limits, Unknowns, with_numbers, with_values

NEGLIGIBLE_SPREAD = 1e-9
"""An uncertainty that `tune` has tried counts as dropped at this spread."""


class Problem(NamedTuple):
    """What is to be fitted to what. See `tune`."""

    plant: Plant
    logs: Sequence[Rows]
    spacing: Spacing
    filter: FilterKind
    fit: Iterable[str]
    hold: Iterable[str]
    bounds: Limits
    priors: Mapping[str, Sequence[float | Scalar]]
    evaluations: int
    calendars: Sequence[Calendar]  # Of the logs, for the times in warnings.

    def gaussian(self, plant: Plant) -> GaussianFilter:
        """The filter whose likelihood counts."""
        return with_spacing(built_filter(self.filter, plant, takes_factors=True), self.spacing)


class Fitted(NamedTuple):
    """A problem and its solution."""

    problem: Problem
    unknowns: Unknowns
    search: Search
    assumed: tuple[Uncertainty, ...] = ()  # Added after the fit, which cannot weigh them.
    widening: Mapping[str, float] = {}  # Likewise, factors on the spreads of wanders that the fit has found.

    def plant(self, step: Float[np.ndarray, " unknowns"] | float = 0.0, *, whole: bool = False) -> Plant:
        """The plant at the best point, or a `step` from it. If `whole`, with just the uncertainty that the fit ran."""
        plant = with_values(self.problem.plant, self.unknowns.values(self.search.theta + step))
        if whole or not (plant.uncertainty or self.assumed):
            return plant
        pairs = zip(self.problem.plant.uncertainty, plant.uncertainty, strict=True)
        kept = [
            self._widened(now) for first, now in pairs if first.cause != "logs" or first.spread[0] > NEGLIGIBLE_SPREAD
        ]
        return derived(plant, uncertainty=(*kept, *self.assumed))

    def _widened(self, entry: Uncertainty) -> Uncertainty:
        if entry.cause != "logs" or entry.time_constant is None:
            return entry
        factor = self.widening.get(entry.name, 1.0)
        return with_numbers(entry, np.array([entry.spread[0] * factor, entry.time_constant * factor**2]))

    @property
    def estimates(self) -> dict[str, float]:
        """The best values, by label."""
        values = self.unknowns.reported(self.unknowns.values(self.search.theta))
        return dict(zip(self.unknowns.labels, values.tolist(), strict=True))

    def precision(self) -> tuple[dict[str, float], list[list[str]]]:
        """The standard error of each estimate, and the groups of them that the logs cannot separate."""
        labels = self.unknowns.labels
        slopes = self.unknowns.reported(self.unknowns.tangents(self.search.theta))
        errors, groups = standard_errors(self.search.fit.information, slopes, self.unknowns.relative)
        return dict(zip(labels, errors.tolist(), strict=True)), [[labels[i] for i in group] for group in groups]

    def least_process_noise(self) -> dict[str, float]:
        """For each state whose own process variance was fitted, and has no prior, its lower bound."""
        problem = self.problem
        if "Q:scale" in problem.fit:
            return {}
        return {
            state: float(problem.bounds.get(label, problem.bounds.get("Q", (0, None)))[0] or 0)
            for state in problem.plant.states
            if (label := f"Q[{state}]") in self.unknowns.labels and label not in problem.priors
        }

    def without_each_fold(self) -> list[Plant]:
        """The plants that the other folds would have given, by one scoring step from the best point."""
        return [self.plant(step) for step in self._steps_without_each_fold()]

    def held_out_likelihoods(self) -> Float[np.ndarray, " folds"]:
        """The log-likelihood of each fold at the best point for the others."""
        gaussian = self.problem.gaussian(self.problem.plant)
        likelihoods = self.search.fit.fold_likelihoods.copy()
        for fold, step in enumerate(self._steps_without_each_fold()):
            if likelihoods[fold]:
                values = self.unknowns.values(self.search.theta + step)
                no_slopes = jax.tree.map(lambda value: np.zeros((1, *value.shape)), values)
                fit = evaluate(gaussian, self.problem.logs, values, no_slopes)
                # A fold that alone excites some parameter leaves a plant that may not even run.
                if fit.log_likelihood > -np.inf:
                    likelihoods[fold] = fit.fold_likelihoods[fold]
        return likelihoods

    def _steps_without_each_fold(self) -> list[Float[np.ndarray, " unknowns"]]:
        fit = self.search.fit
        return [
            trust_region_step(-gradient, fit.information - information, self.unknowns.relative)[0]
            for gradient, information in zip(*fit.by_fold, strict=True)
        ]


def solve(problem: Problem, report: Callable[[float], None], tolerance: float = 0.0) -> Fitted:
    """Maximise the likelihood times the priors. `report` is told the logarithm of that after each pass.

    The search ends early once a step promises less than `tolerance`.
    """
    unknowns, logs = Unknowns(problem.plant, problem.fit, problem.bounds, problem.hold), problem.logs
    gaussian, measurements = problem.gaussian(problem.plant), sum(int(np.sum(~np.isnan(log.y))) for log in logs)
    if measurements <= (count := len(unknowns.labels)):
        raise InputError(f"{measurements} measurements cannot determine {count} unknowns. Give more rows.")
    means, precisions = _priors(problem.priors, unknowns.labels)

    def fit_at(theta: Float[np.ndarray, " unknowns"]) -> Fit:
        values, tangents = unknowns.values(theta), unknowns.tangents(theta)
        fit = evaluate(gaussian, logs, values, tangents)
        off, slopes = (unknowns.reported(values) - means) * precisions, unknowns.reported(tangents) * precisions
        report(total := fit.log_likelihood - float(off @ off) / 2)
        return fit._replace(
            log_likelihood=total, gradient=fit.gradient - slopes @ off, information=fit.information + slopes @ slopes.T
        )

    first = fit_at(np.zeros(count))
    if first.log_likelihood == -np.inf:
        failed = len(first.status)
        what = f"At the starting values, the filter on log {failed}"
        raise_on_failure(first.status[-1], logs[failed - 1].t, what, problem.calendars[failed - 1].stamp)
        raise RunError(
            f"At the starting values, the likelihood of log {failed} has no finite gradient. "
            "Use signed_sqrt for roots, or start elsewhere."
        )
    rounding_error = 10 * float(jnp.finfo(jnp.result_type(float)).eps) * measurements
    search = maximise(fit_at, first, unknowns.relative, problem.evaluations, max(rounding_error, tolerance))
    return Fitted(problem, unknowns, search)


def _priors(
    priors: Mapping[str, object], labels: list[str]
) -> tuple[Float[np.ndarray, " unknowns"], Float[np.ndarray, " unknowns"]]:
    """The prior mean of each unknown, and one over its standard deviation."""
    means, precisions = np.zeros((2, len(labels)))
    for label, prior in priors.items():
        place = position(label, labels, "fitted quantity in priors:")
        if not isinstance(prior, tuple | list) or len(prior) != 2:
            raise InputError(f"priors[{label!r}] must be (mean, standard deviation), not {prior!r:.60}.")
        means[place] = checks.scalar(prior[0], f"The prior mean of {label}")
        precisions[place] = 1 / checks.positive(prior[1], f"The prior standard deviation of {label}")
    return means, precisions


def wider_start(fitted: Fitted) -> Float[np.ndarray, "states states"] | None:
    """A P0 that holds the first row of every log, if the plant's own does not.

    The likelihood would otherwise buy that one row with far too much noise on all the others.
    """
    plant, wider = fitted.plant(), None
    for log, white in zip(fitted.problem.logs, fitted.search.fit.white, strict=True):
        first = np.nan_to_num(white[0])
        distance = abs(first).max()
        if distance > FAR_START:
            u = default_inputs(plant) if log.u is None else jnp.asarray(log.u[0], dtype=float)
            slopes, outputs = jax.jacfwd(lambda x, u=u, t=log.t[0]: (plant.observe(x, u, t),) * 2, has_aux=True)(
                plant.x0
            )
            # The shift is for a P0 of zero, which no factor would widen.
            seen = ~np.isnan(log.y[0])
            shift = np.linalg.lstsq(np.nan_to_num(slopes)[seen], (log.y[0] - np.asarray(outputs))[seen])[0]
            wider = (0 if wider is None else wider) + distance**2 * np.asarray(plant.P0) + np.outer(shift, shift)
    return wider
