"""A declared fault that shifts the mean of the outputs: a bias or a gain, anywhere in the equations.

The test for a step finds it, and the filter of a hypothesis carries its size and its rate.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.model.signals import sensors
from jaxfdd.model.variants.augment import augment
from jaxfdd.monitor.faults.curvature import Nonlinearity, OneRow
from jaxfdd.monitor.faults.jumps import SPREADS, Jumps, Shift, magnitude_priors, shift_of, weigh_jumps
from jaxfdd.monitor.faults.kind import Change, Context, Corrected, Kind, Motion, Predicted, Reading, Watched
from jaxfdd.monitor.hypotheses import OVERTAKING_MARGIN, Hypothesis, Posterior, Sizes, pick, stacked
from jaxfdd.monitor.priors import Priors
from jaxfdd.numerics.arrays import Integer, Scalar
from jaxfdd.numerics.branches import each
from jaxfdd.numerics.linalg import diagonal, diagonal_matrix
from jaxfdd.numerics.ranking import largest

# A filter that starts from a wrong signature fits badly until it has found its size. Meanwhile a name must beat it by
# these further log odds, times that error.
_ROUGH_START = 9.0
# The error is judged on one row, so this multiple of the score that it would have cost is forgiven.
_FORGIVEN = 2.0


class MeanShift(Kind):
    """Steps and ramps in one fault, and steps in several at once."""

    name = "mean_shift"

    magnitudes: Float[Array, "2 components 2 faults"]  # The prior on the size of each jump.
    wandering: Float[Array, " faults"] | None  # The process noise of each fault while it is present.
    shifts: tuple[bool, ...] = eqx.field(static=True)  # Whether the equations show each fault.

    def __init__(self, plant: Plant, priors: Priors) -> None:
        self.magnitudes = magnitude_priors(plant, priors)
        self.shifts = tuple(not fault.spoils_readings for fault in plant.faults)
        self.wandering = None
        if any(fault.time_constant is not None for fault in plant.faults):
            noise = [0.0 if fault.time_constant is None else augment(plant, fault).Q[-1, -1] for fault in plant.faults]
            self.wandering = checks.stored(noise)

    def no_memory(self, context: Context) -> Scalar:
        """The head start that a hypothesis has from its last jump."""
        return jnp.zeros(())

    def size(self, context: Context, memory: Scalar, sizes: Sizes) -> Sizes:
        return sizes._replace(head_start=jnp.maximum(sizes.head_start, memory))

    def predict(
        self, context: Context, hypothesis: Hypothesis, motion: Motion, rest: Callable[[Hypothesis, Motion], Predicted]
    ) -> Predicted:
        if self.wandering is None:
            return rest(hypothesis, motion)
        layout = context.carrier.layout
        variances = jnp.where(hypothesis.history.present[:-1], self.wandering, 0)
        variances = context.carrier.in_places(hypothesis.estimate, variances)
        noise = diagonal_matrix(jnp.pad(variances, (layout.physical, layout.faults)))
        return rest(hypothesis, motion._replace(extra_noise=motion.extra_noise + noise))

    def correct(
        self, context: Context, prior: Hypothesis, reading: Reading, rest: Callable[[Hypothesis, Reading], Corrected]
    ) -> Corrected:
        corrected = rest(prior, reading)
        return corrected._replace(estimate=_within_bounds(context, corrected.estimate))

    def propose(self, context: Context, change: Change, children: list[Hypothesis]) -> list[Hypothesis]:
        jumps, errors = self.jumps(context, change)
        singly = _by_one_jump(context, change, jumps, errors)
        return [*children, singly, stacked(self._by_several_steps(context, change, jumps))]

    def jumps(self, context: Context, change: Change) -> tuple[Jumps, Float[Array, " faults"]]:
        """The posterior of a step and of a ramp in each fault, by linear size, and the error of each signature."""
        watched = change.watched
        plant = context.plant
        room = context.causes.room(context.carrier.sizes(watched.best.prior).mean[:-1])
        jumps = weigh_jumps(watched.steps.sums, self.magnitudes, room)
        nonlinearity = _nonlinearity(context, watched, pick(jumps, slice(context.causes.faults)))
        if room is not None:
            # The bounds are on true sizes.
            jumps = weigh_jumps(watched.steps.sums, self.magnitudes, room * nonlinearity.amplification[None])
        if plant.resolution:
            # A rounded reading shows the test only how far off its nearer edge is.
            rounding = sensors.per_output(plant, plant.resolution, 0) ** 2 / 3
            coarseness = jnp.max(rounding / watched.best.nominal_variance)
            jumps = jumps._replace(variance=jumps.variance + jnp.minimum(coarseness * jumps.variance, 1))
        # A fault may fit better than its signature, if no better than any cause or a wild row. The next rows will tell.
        as_wild_row = context.noise.misfit(watched.best.correction.white, watched.row.noise_level)
        highest = jnp.maximum(jnp.max(watched.steps.sums.scores), as_wild_row)
        steps = pick(jumps, slice(context.causes.faults))
        sums = jax.tree.map(lambda part: part[:, : context.causes.faults], watched.steps.sums)
        own = jnp.max(sums._replace(step=steps.size.T).scores, axis=0)
        missed_share = nonlinearity.error**2
        forgiven = jnp.minimum(highest - own, _FORGIVEN * missed_share / (1 - missed_share) * jnp.maximum(own, 0))
        slot_odds = jumps.slot_odds + jnp.tile(forgiven, 2)[:, None]
        slot_odds = jnp.where(np.tile(self.shifts, 2)[:, None], slot_odds, -np.inf)
        return jumps._replace(slot_odds=slot_odds), nonlinearity.error

    def _by_several_steps(self, context: Context, change: Change, jumps: Jumps) -> Hypothesis:
        """The best's child in which every fault that has a place may have stepped, at this row or at the last."""
        carrier = context.carrier
        watched = change.watched
        log_odds = jumps.log_odds
        prior = carrier.with_free_places_filled(watched.best.prior, log_odds[: carrier.faults])
        selection = carrier.selection(prior)
        in_place = np.eye(2 * carrier.layout.faults, carrier.layout.faults)
        now = jnp.concatenate([watched.jacobians.at_once @ selection, in_place])
        moved = jnp.where(watched.row.gap.started, watched.jacobians.on_states @ selection, 0)
        earlier = jnp.concatenate([moved, in_place])
        # As wide as the likeliest single step is large, so that faults far above their typical size fit too.
        spread = jnp.clip(jnp.abs(jumps.mean_size[largest(log_odds, 1)[1][0]]), SPREADS[0], SPREADS[-1])
        deviations = spread * carrier.in_places(prior, jnp.where(np.array(self.shifts), context.causes.sizes, 0))
        prior = prior.widened(jnp.concatenate([now * deviations[None], earlier * deviations[None]], axis=1))

        estimate, log_likelihood = change.correct(Hypothesis(prior, change.history))
        history = change.history.starting(np.ones(carrier.faults + 1, bool), watched.row.t)
        history = history.stepping(np.array(self.shifts), context.causes.absorbed(carrier.sizes(prior).mean[:-1]))
        odds = log_likelihood - watched.best.log_likelihood + jnp.log(context.priors.several)
        return Hypothesis(estimate, history).at_odds(odds)


def _nonlinearity(context: Context, watched: Watched, steps: Jumps) -> Nonlinearity:
    """Of the likely step in each fault."""
    causes = context.causes

    def of_fault(fault: Integer, step: Jumps) -> Nonlinearity:
        deviation = watched.steps.error(fault)[: causes.physical] @ (jax.nn.softmax(step.slot_odds) * step.size)
        size = step.mean_size * causes.sizes[fault]
        return OneRow(context, watched).nonlinearity(fault == np.arange(causes.faults), size, deviation)

    return lax.stop_gradient(each(of_fault, jnp.arange(causes.faults), steps))


def _by_one_jump(context: Context, change: Change, jumps: Jumps, errors: Float[Array, " faults"]) -> Hypothesis:
    """The likeliest children of all hypotheses by a jump in one fault, as many as the mixture has entries."""
    stack = change.stack
    count = len(jumps.log_odds)
    # A parent with a clear lead has it from the very change that the jumps explain, and must not be paid twice.
    parent_odds = jnp.where(change.earlier_odds > OVERTAKING_MARGIN, -OVERTAKING_MARGIN, change.earlier_odds)
    parent_odds = jnp.where(stack.estimate.belief.status == 0, parent_odds, -np.inf)
    is_present = jnp.tile(stack.history.present[:, :-1], (1, 2))
    bonus = jnp.where(is_present, jnp.log(context.priors.same_fault), 0)
    odds = parent_odds[:, None] + jumps.log_odds[None] + bonus
    log_odds, chosen = largest(odds.ravel(), len(parent_odds))
    parents, numbers = jnp.divmod(chosen, count)
    # A typical size says which fault to expect. It is too rough a guess to rule out one that would be far larger.
    rarity = jnp.where(jumps.log_odds > -np.inf, jumps.averaged(jumps.rarity), 0)
    head_starts = _ROUGH_START * jnp.tile(errors, 2) + jnp.maximum(rarity - rarity[numbers[0]], 0)

    def child(log_odds: Scalar, parent: Integer, number: Integer) -> Hypothesis:
        estimate, history = _jumped(context, change, parent, pick(jumps, number), number, errors)
        return Hypothesis(estimate.remembering(MeanShift.name, head_starts[number]), history).at_odds(log_odds)

    return each(child, log_odds, parents, numbers)


def _jumped(
    context: Context, change: Change, parent: Integer, jump: Jumps, number: Integer, errors: Float[Array, " faults"]
) -> Hypothesis:
    """The child of one `parent` by the jump of this `number`."""
    carrier = context.carrier
    layout = carrier.layout
    best = change.watched.best
    is_ramp = number >= carrier.faults
    fault = number % carrier.faults
    is_fault = fault == np.arange(carrier.faults)
    estimate, history = pick(change.stack, parent)
    held = carrier.sizes(estimate).mean[:-1]
    before = jnp.sum(jnp.where(is_fault, held, 0))
    history = history.stepping(is_fault, jnp.where(is_ramp, 0, context.causes.absorbed(held)))

    # The jumps were weighed against the best's innovations. A row that holds a large jump would magnify
    # any difference between parents, so a child takes its parent's past and the best's reading of this row.
    correction = best.estimate.belief.mean - best.prior.belief.mean
    estimate = estimate.with_mean(change.predicted[parent] + carrier.translated(correction, best.estimate, estimate))
    estimate = carrier.with_place_for(estimate, is_fault)
    unit = carrier.in_places(estimate, jnp.where(is_fault, context.causes.sizes, 0))
    in_size = jnp.pad(unit, (layout.physical, layout.faults))
    in_rate = jnp.pad(unit / layout.dt, (layout.physical + layout.faults, 0))
    error = carrier.translated(change.watched.steps.error(fault), best.estimate, estimate) + in_size[:, None]
    shift = shift_of(jump, error, jnp.where(is_ramp, in_size, 0), jnp.where(is_ramp, in_rate, 0))
    shift = _on_true_model(context, change.watched, shift, is_fault, in_size > 0, in_rate > 0)
    estimate = estimate.with_mean(estimate.belief.mean + shift.mean).widened(shift.factor)
    # What the signature has missed is unknown, in each state by itself.
    doubt = diagonal_matrix((errors[fault] * shift.mean) ** 2)
    estimate = estimate._replace(belief=estimate.belief._replace(cov=estimate.belief.cov + doubt))

    step = jnp.sum(jnp.where(in_size > 0, shift.mean, 0))
    # A step that takes back most of a fault ends its drift too.
    takes_back = ~is_ramp & (jnp.abs(before + step) < jnp.abs(before) / 2)
    estimate = carrier.without_rates(estimate, is_fault & takes_back)
    # A jump that only adds to an earlier, larger one leaves the onset as it was.
    starts = jnp.pad(is_fault, (0, 1)) & (jnp.abs(step) >= jnp.abs(before) / 2)
    return Hypothesis(_within_bounds(context, estimate), history.starting(starts, jump.onset))


def _on_true_model(
    context: Context,
    watched: Watched,
    shift: Shift,
    fault: Bool[Array, " faults"],
    is_size: Bool[Array, " states"],
    is_rate: Bool[Array, " states"],
) -> Shift:
    """`shift` with the true size of the `fault` in place of the linear one. The states' part stays as it was seen."""
    linear = jnp.sum(jnp.where(is_size, shift.mean, 0))
    limit = jnp.full((), np.inf)
    if (room := context.causes.room(context.carrier.sizes(watched.best.prior).mean[:-1])) is not None:
        limit = jnp.sum(jnp.where(fault, jnp.where(linear > 0, room[1], room[0]) * context.causes.sizes, 0))
    size, derivative = OneRow(context, watched).true_size(fault, lax.stop_gradient(linear), limit)
    ratio, derivative = lax.stop_gradient((jnp.where(linear == 0, 1, size / linear), derivative))
    scales = jnp.where(is_size | is_rate, derivative, 1)
    return Shift(jnp.where(is_size, ratio, scales) * shift.mean, scales[:, None] * shift.factor)


def _within_bounds(context: Context, estimate: Posterior) -> Posterior:
    """The likeliest mean with each fault within its bounds. The states move with the fault that is cut."""
    if context.causes.bounds is None:
        return estimate
    places = context.carrier.layout.levels
    belief = estimate.belief
    low, high = (context.carrier.in_places(estimate, side) for side in context.causes.bounds)
    sizes = belief.mean[places]
    variances = diagonal(belief.cov)[places]
    cut = jnp.clip(sizes, low, high) - sizes
    mean = belief.mean + belief.cov[:, places] @ jnp.where(variances > 0, cut / jnp.where(cut, variances, 1), 0)
    inside = jnp.clip(mean[places], low, high)
    mean = jnp.concatenate([mean[: places.start], inside, mean[places.stop :]])
    return estimate.with_mean(context.plant.clip(mean))
