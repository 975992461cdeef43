"""A linear plant from healthy logs alone, with its alarm levels."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Inexact

from jaxfdd.detectors.false_alarms import DEFAULT_QUIET_ROWS
from jaxfdd.display import Account, Displayed, Table, counted, number
from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import EKF
from jaxfdd.model import checks
from jaxfdd.model.calibration.patterns import HealthyFit
from jaxfdd.model.faults import SensorFault
from jaxfdd.model.logs.log import Log
from jaxfdd.model.plant import Plant, calibration_of, derived
from jaxfdd.model.variants import linear
from jaxfdd.monitor.faults.learnt import MISFIT_WEIGHT
from jaxfdd.progress import Say
from jaxfdd.running.checked_logs import checked_logs
from jaxfdd.running.pieces import Rows
from jaxfdd.tuning.levels import HealthyLogs, default_margin, held_out_levels
from jaxfdd.tuning.orders import MOST_ORDER, Choice, choose
from jaxfdd.tuning.signals import WhitenedSignals, longest_repeats, prepare
from jaxfdd.tuning.subspace import Model
from jaxfdd.tuning.wording import filled_in, peak_warnings

# The share of the noise that stays the sensors' own, since R must be positive.
_OWN_NOISE = 1e-3
# A log may start so many standard deviations of the states away.
_START = 3.0
# A typical bias is so many prediction errors, or this share of the signal's spread.
_TYPICAL_BIAS = (5.0, 0.5)
# A reading may repeat this many times as long as in the logs, and so many rows more.
_REPEATS = (3, 6)
# There is a warning if more of the rows than this share are unevenly spaced, or if there are fewer logs than this.
_UNEVEN_SHARE = 0.1
_FEWEST_LOGS = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identification(Displayed):
    """The result of `identify`.

    Attributes:
        plant: tuned, with a sensor fault for each output. Its first `order` states are the model's, and the others
            hold the part of a row's noise that also moves those.
        order: of the model.
        poles: those of a step of dt, the slowest first.
        held_out_fit: for each order that was tried, the mean log-likelihood of a row that the fit did not see.
        prediction_error: by output, the standard deviation of its error one row ahead.
        spread: by output, its own standard deviation in the logs.
        warnings: what to know before trusting the result.
    """

    plant: Plant
    order: int
    poles: Complex[np.ndarray, " order"]
    held_out_fit: dict[int, float]
    prediction_error: dict[str, float]
    spread: dict[str, float]
    warnings: list[str]

    def _account(self) -> Account:
        plant, slowest = self.plant, float(np.abs(self.poles).max())
        lines = (
            [f"Its slowest mode lasts {number(-plant.dt / np.log(slowest))} {plant.time_unit}."]
            if 0 < slowest < 1
            else []
        )
        if learnt := [fault.name for fault in calibration_of(plant).faults]:
            lines.append(f"Learnt faults: {', '.join(learnt)}.")
        rows = [
            [name, number(self.spread[name]), number(error), number(float(plant.fault(f"sensor:{name}").size))]
            for name, error in self.prediction_error.items()
        ]
        return Account(
            f"A linear model of order {self.order}, for {counted(len(plant.outputs), 'output')} and "
            f"{counted(len(plant.inputs), 'input')}, with dt = {plant.dt:g} {plant.time_unit}.",
            lines,
            self.warnings,
            [Table("Outputs", ["output", "spread", "prediction error", "typical bias"], rows, "Standard deviations.")],
        )

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, ready for JSON.

        Returns:
            Each attribute but the plant. Each pole is its real and its imaginary part.
        """
        report = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        fits = {str(order): fit for order, fit in self.held_out_fit.items()}
        return report | {"poles": np.c_[self.poles.real, self.poles.imag].tolist(), "held_out_fit": fits}


def blank_plant(
    outputs: str | Iterable[str], inputs: str | Iterable[str], dt: float, time_unit: str, name: str
) -> Plant:
    """A plant that has only its signals' names and its times, to read logs for."""
    outputs, inputs = checks.ordered_names(outputs, "outputs"), checks.ordered_names(inputs, "inputs")
    if not outputs:
        raise InputError("Name the outputs to identify, as in outputs=['level', 'flow'].")
    matrices = np.zeros((1, 1)), np.zeros((1, len(inputs))), np.zeros((len(outputs), 1)), 0
    return linear.from_system(
        matrices, Q=1, R=1, dt=dt, faults=(), outputs=outputs, inputs=inputs, time_unit=time_unit, name=name
    )


def identify_logs(
    blank: Plant, logs: Sequence[Log], order: int | None, feedthrough: bool | None, say: Say
) -> Identification:
    """See `identify`."""
    if order is not None and checks.whole(order, "order", 1) > MOST_ORDER:
        raise InputError(f"order can be {MOST_ORDER} at most, not {order}.")
    rows, spacing, calendars, habits, notes = checked_logs(blank, logs, "identify", as_logged=True)
    notes += [filled_in(name, habit, blank) for name, habit in habits.items()]
    signals = prepare(blank, rows)
    say("Choosing the order")
    choice = choose(signals.stretches, order, feedthrough)
    # A model fits its own rows better than the next ones.
    optimism = max(1.0, float(np.mean(np.concatenate(choice.errors) ** 2)))
    root = signals.outputs.root
    spread, error = (
        np.sqrt(np.diag(root @ cov @ root.T)) for cov in (np.eye(len(root)), optimism * choice.model.noise)
    )
    sizes = np.maximum(_TYPICAL_BIAS[0] * error, _TYPICAL_BIAS[1] * spread)
    faults = [
        SensorFault(name, size, min_size=least) for name, size, least in zip(blank.outputs, sizes, error, strict=True)
    ]
    plant, *others = (
        _as_plant(blank, model._replace(noise=optimism * model.noise), signals).replace(faults=faults)
        for model in (choice.model, *choice.without_fold)
    )
    say("Measuring the levels")
    levels, peak, _ = held_out_levels(plant, others, HealthyLogs(rows, spacing, EKF, signals.folds))
    margin = default_margin(len(rows))
    repeats = np.max([longest_repeats(log.y) for log in rows], axis=0)
    fit = HealthyFit(_misfit_limit(choice, optimism, margin), _REPEATS[0] * repeats + _REPEATS[1])
    poles, density = np.linalg.eigvals(choice.model.A), np.linalg.slogdet(root)[1]
    return Identification(
        derived(plant, alarm_level=margin * peak.score or None, levels=levels, healthy_fit=fit),
        len(poles),
        poles[np.argsort(-np.abs(poles), kind="stable")].astype(complex),
        {size: float(each - density) for size, each in choice.fits.items()},
        dict(zip(blank.outputs, error.tolist(), strict=True)),
        dict(zip(blank.outputs, spread.tolist(), strict=True)),
        [*notes, *_warnings(blank, rows, poles, optimism), *peak_warnings(peak, plant, calendars)],
    )


def _as_plant(blank: Plant, model: Model, signals: WhitenedSignals) -> Plant:
    """The noise that a row's outputs share with the next state becomes states w, which are drawn anew in each row."""
    order, outputs, inputs = len(model.A), signals.outputs, signals.inputs
    root = np.linalg.cholesky(model.noise)
    moving, strengths, shared = np.linalg.svd(model.K @ root, full_matrices=False)
    added, kept, reading = len(shared), np.sqrt(1 - _OWN_NOISE), outputs.root @ root
    B, D = (np.linalg.solve(inputs.root.T, part[:, :-1].T).T for part in (model.B, outputs.root @ model.D))
    params = {
        "A": np.pad(np.hstack([model.A, moving * strengths / kept]), ((0, added), (0, 0))),
        "B": np.pad(B, ((0, added), (0, 0))),
        "C": np.hstack([outputs.root @ model.C, kept * reading @ shared.T]),
        "D": D,
        "state_offset": np.pad(model.B[:, -1] - B @ inputs.mean, (0, added)),
        "output_offset": outputs.mean + outputs.root @ model.D[:, -1] - D @ inputs.mean,
    }
    return blank.replace(
        states=[*(f"x{i + 1}" for i in range(order)), *(f"w{i + 1}" for i in range(added))],
        params=params,
        x0=np.zeros(order + added),
        u0=inputs.mean,
        P0=np.r_[np.full(order, _START**2), np.ones(added)],
        Q=np.r_[np.zeros(order), np.ones(added)],
        R=reading @ (np.eye(len(root)) - kept**2 * shared.T @ shared) @ reading.T,
    )


def _misfit_limit(choice: Choice, optimism: float, margin: float) -> float:
    """Equation 21: what white noise would not reach, nor the held-out rows with a margin."""
    squares, outputs = [np.mean(part**2, axis=1) / optimism - 1 for part in choice.errors], choice.errors[0].shape[1]
    peak = max(scipy.signal.lfilter([MISFIT_WEIGHT], [1, MISFIT_WEIGHT - 1], part).max() for part in squares)
    # The tail of the average is below that of a χ² whose every term has the latest row's weight.
    freedom = outputs / MISFIT_WEIGHT
    return float(max(scipy.special.chdtri(freedom, 1 / DEFAULT_QUIET_ROWS) / freedom, 1 + 2 * margin * peak))


def _warnings(blank: Plant, logs: Sequence[Rows], poles: Inexact[np.ndarray, " order"], optimism: float) -> list[str]:
    found, gaps = [], np.concatenate([np.diff(log.t) for log in logs]) / blank.dt
    if (uneven := np.mean(np.abs(gaps - 1) > 0.25)) > _UNEVEN_SHARE:
        found.append(
            f"{uneven:.0%} of the rows are far from dt = {blank.dt:g} apart, but were fitted as if they were. "
            "Resample the logs."
        )
    if len(logs) < _FEWEST_LOGS:
        found.append(
            f"{counted(len(logs), 'log')} cannot show what differs from day to day, such as the ambient temperature. "
            f"Such a difference may raise an alarm. Give logs of {_FEWEST_LOGS} or more days."
        )
    if np.abs(poles).max() > 1:
        found.append(
            "The model is unstable by itself. That is no harm to a monitor, but simulations and forecasts run away."
        )
    if optimism > 2:
        found.append(
            f"Errors on held-out rows are {np.sqrt(optimism):.2g} times as large as on the others, so the plant is far "
            "from linear or the logs are short. The noise and the levels allow for that."
        )
    return found
