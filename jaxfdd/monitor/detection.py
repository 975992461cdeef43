"""The first half of a row: the best hypothesis takes it, and the tests for a change watch its innovations.

Tuning runs this half alone, to see how high the scores climb on a healthy log.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxfdd.filters.wrapping import FilterKind
from jaxfdd.model.lowered import Lowered
from jaxfdd.model.signals import sensors
from jaxfdd.monitor.carrier import Carrier, FaultJacobians
from jaxfdd.monitor.causes import Causes
from jaxfdd.monitor.faults.catalogue import kinds_of
from jaxfdd.monitor.faults.kind import Context, Filtered, Row, Watched
from jaxfdd.monitor.glr import Effects, Evidence, GLRState, Linearisation, Sums
from jaxfdd.monitor.mixture import Mixture, MixtureState
from jaxfdd.monitor.noise import NoiseModel, NoiseTracker
from jaxfdd.monitor.priors import Priors
from jaxfdd.monitor.step_test import Steps, StepTest
from jaxfdd.numerics.arrays import Flag, Integer, Scalar
from jaxfdd.numerics.linalg import diagonal
from jaxfdd.running.clock import Tick


class DetectionState(NamedTuple):
    """What this half carries from row to row."""

    tick: Tick
    rows: Integer
    noise: NoiseTracker
    steps: tuple[GLRState, ...]
    tests: dict[str, PyTree]  # Of each kind.


class ChangeDetector(eqx.Module):
    """The mixture, and the test for a step that watches its best hypothesis."""

    mixture: Mixture
    step_test: StepTest

    def __init__(
        self, lowered: Lowered, filter: FilterKind, priors: Priors, noise: NoiseModel, confidence: Scalar, slots: int
    ) -> None:
        causes = Causes(lowered.model)
        carrier = Carrier(lowered.augmented, filter, causes.sizes)
        self.mixture = Mixture(
            Context(carrier, causes, noise, priors, slots), kinds_of(lowered, filter, priors, confidence)
        )
        self.step_test = StepTest(lowered, causes, 2 * carrier.layout.faults, slots)

    def init(self) -> tuple[DetectionState, MixtureState]:
        """Before the first row."""
        context = self.mixture.context
        belief, tick = context.carrier.filter.init()
        tests = {kind.name: kind.start(context) for kind in self.mixture.kinds}
        state = DetectionState(tick, jnp.int32(0), context.noise.start(), self.step_test.start(), tests)
        return state, self.mixture.healthy(belief)

    def step(
        self,
        state: DetectionState,
        mixture: MixtureState,
        alarm: Flag,
        y: Float[Array, " outputs"],
        u: Float[Array, " inputs"],
        t: Scalar | None,
    ) -> tuple[DetectionState, Watched]:
        """Equations 1 to 7, and each kind's own test. `alarm` is whether the mixture has one."""
        context = self.mixture.context
        tick, gap = context.carrier.filter.clock.tick(context.plant, state.tick, u, t)
        u = sensors.usable_inputs(context.plant, gap.row.u, y)
        row = Row(y, u, tick.t, gap, self._noise_level(state.noise), state.tests)
        best = self.mixture.filter_best(mixture.leader, row)

        correction = best.correction
        free = _free_states(context, best)[:, None]
        model = Linearisation(
            transition=free[: context.causes.physical] * best.prediction.jacobian,
            observation=correction.whitening @ correction.jacobian,
            gain=free * correction.white_gain,
        )
        weights = context.noise.weights(correction.white, row.noise_level)
        evidence = Evidence(
            weighted_white=weights * correction.white,
            weights=weights,
            number=state.rows,
            t=row.t,
            last_t=gap.start,
            elapsed=gap.spans * context.plant.dt,
            restart=mixture.replaced,
            estimating=jnp.any(diagonal(best.prior.belief.cov)[context.causes.physical :] > 0),
        )
        jacobians = context.carrier.fault_jacobians(mixture.best, best.prior, best.prediction, correction, gap, u)
        effects = _effects(context, row, best, jacobians, free[: context.causes.physical])
        step_state = self.step_test.update(state.steps, model, effects, evidence)
        steps = Steps(self.step_test, step_state, self.step_test.sums(step_state))

        sizes = self.mixture.sizes(best.estimate)
        watched = Watched(row, mixture.leader, best, sizes, jacobians, model, evidence, steps, alarm)
        tests = {kind.name: kind.test(context, state.tests[kind.name], watched) for kind in self.mixture.kinds}
        tracker = context.noise.track(state.noise, correction)
        return DetectionState(tick, state.rows + 1, tracker, step_state, tests), watched

    def scores(self, state: DetectionState, watched: Watched) -> Sums:
        """The sums of the test for a step, with each kind's own test in the entries of its faults."""
        sums = watched.steps.sums
        for kind in self.mixture.kinds:
            sums = kind.score(state.tests[kind.name], sums)
        return sums

    def _noise_level(self, tracker: NoiseTracker) -> Float[Array, " outputs"]:
        """Equation 2. Beyond the highest level that is healthy, a declared fault must explain an output's noise."""
        noise = self.mixture.context.noise
        level = tracker.level(noise.least_level)
        is_declared = np.any([kind.noisy_outputs(len(level)) for kind in self.mixture.kinds], axis=0)
        return jnp.where(is_declared, jnp.minimum(level, noise.starting_level), level)


def _free_states(context: Context, best: Filtered) -> Float[Array, " states"]:
    """One for each state, or zero if the row presses it against a bound. No cause can move it past that."""
    unbounded = best.prior.belief.mean + best.correction.white_gain @ best.correction.white
    if not context.plant.bounds:
        return jnp.ones_like(unbounded)
    return (context.plant.clip(unbounded) == unbounded).astype(float)


def _effects(
    context: Context, row: Row, best: Filtered, jacobians: FaultJacobians, free: Float[Array, "physical 1"]
) -> Effects:
    """Of a step of one unit in each declared fault, then in each undeclared cause."""
    causes = context.causes
    others = len(causes.signals)
    pushes, offsets = jnp.split(causes.undeclared_effects, [causes.physical])
    on_states = jnp.concatenate([jacobians.on_states * causes.sizes[None], pushes * row.gap.spans], axis=1)
    on_outputs = jnp.concatenate([jacobians.on_outputs * causes.sizes[None], offsets], axis=1)
    at_once = jnp.pad(jacobians.at_once * causes.sizes[None], ((0, 0), (0, others)))
    room = causes.room(context.carrier.sizes(best.prior).mean[:-1])
    if room is not None:
        room = jnp.concatenate([room, np.tile([[-np.inf], [np.inf]], others)], axis=1)
    on_carried = jnp.zeros((2 * context.carrier.layout.faults, causes.faults + others))
    return Effects(free * on_states, best.correction.whitening @ on_outputs, free * at_once, on_carried, room)
