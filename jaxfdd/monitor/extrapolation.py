"""Giving no name to a change that may be the model's error, far from where the model has been tried.

A change is in doubt if it began after an input had left the range of the tuning's logs, and that input is far outside
or has just been. Two things clear it. An actuator's fault may show that the plant itself never left the range. Or it
is sudden, after the model had already held that far out: a model's error does not jump by itself.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfdd.model import checks
from jaxfdd.model.core.disturbances import Hit, disturbed
from jaxfdd.model.fault_kinds import kind_of
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.change import FoundStep
from jaxfdd.numerics.arrays import Flag, Scalar
from jaxfdd.running.clock import Gap

# An input is far outside once it has left its range by this share of the range, and by this share of its magnitude.
# The second keeps a plant that was tuned at a set-point from being far outside at every twitch of its controller.
_SHARE_OF_WIDTH = 0.25
_SHARE_OF_MAGNITUDE = 0.1
# A model's error grows before an input is far outside. Its onset is taken to lie after this share of the way.
_FIRST_SHARE = 0.5
# In rows: how long an excursion can still show after it, and how far an onset may be placed before its cause.
_AFTERMATH = 100.0
_ONSET_ERROR = 1.5
# A change is sudden if it is found within so many rows. The model must have held for twice as long before it.
_SUDDEN = 32.0
# It is then trusted this much further out than it has held.
_FURTHER = 1.25


class Doubt(NamedTuple):
    """What is remembered of the inputs."""

    since: Scalar  # When they began to leave their ranges, the last time.
    rows_left: Scalar  # Until that excursion can explain nothing more.
    held: Float[Array, " inputs"]  # How far beyond each range the model has held in it.
    has_erred: Flag  # Whether a change has been found in it.
    in_doubt: Flag  # Whether the change that is being followed came with it.
    is_sudden: Flag
    blocks_names: Flag


class Extrapolation(eqx.Module):
    """Where the tuning's logs have been."""

    ranges: Float[Array, "2 inputs"]
    margins: Float[Array, " inputs"]  # How far beyond is far.
    actuators: tuple[Hit, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, plant: Plant) -> "Extrapolation | None":
        """None if the plant does not know."""
        known = {} if plant.levels is None else plant.levels.ranges
        if not any(name in known for name in plant.inputs):
            return None
        numbers = jnp if checks.is_traced(plant) else np
        low, high = numbers.array([known.get(name, np.array([-np.inf, np.inf])) for name in plant.inputs]).T
        magnitude = numbers.maximum(numbers.abs(low), numbers.abs(high))
        margins = numbers.maximum(_SHARE_OF_WIDTH * (high - low), _SHARE_OF_MAGNITUDE * magnitude)
        actuators = []
        for number, fault in enumerate(plant.faults):
            if fault.category == "actuator":
                place = plant.inputs.index(fault.target)
                actuators.append(Hit(number, place, kind_of(fault)))
                if kind_of(fault).in_target_units:
                    # What is worth no alarm is not far either.
                    margins = numbers.maximum(margins, (np.arange(len(low)) == place) * numbers.asarray(fault.min_size))
        return cls(jnp.asarray(numbers.stack([low, high]), float), jnp.asarray(margins, float), tuple(actuators))

    def start(self) -> Doubt:
        """Before the first row."""
        no = jnp.asarray(False)
        return Doubt(jnp.zeros(()), jnp.zeros(()), jnp.zeros(len(self.margins)), no, no, no, no)

    def far(self, u: Float[Array, " inputs"]) -> Bool[Array, " inputs"]:
        """Whether each input is far outside its range."""
        return self._excess(u) > self.margins

    def _excess(self, u: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        return jnp.maximum(jnp.maximum(self.ranges[0] - u, u - self.ranges[1]), 0)

    def step(
        self, last: Doubt, u: Float[Array, " inputs"], gap: Gap, dt: float, sizes: Array, new: FoundStep, is_busy: Flag
    ) -> Doubt:
        """After a row that the inputs `u` could show in, under faults of these `sizes`.

        `new` is any new change that the row has shown, and `is_busy` whether an earlier one is being followed.
        """
        excess = self._excess(u)
        is_far = jnp.any(excess > self.margins)
        rows_left = jnp.where(is_far, _AFTERMATH, jnp.maximum(last.rows_left - 1, 0))
        is_away = (rows_left > 0) | jnp.any(excess > _FIRST_SHARE * self.margins)
        since = jnp.where(is_away & gap.started, last.since, gap.row.t)
        held = last.held + jnp.where(is_busy | new.found, 0, jnp.maximum(excess - last.held, 0) / _SUDDEN)

        came_with_it = new.found & is_away & (new.onset >= since - _ONSET_ERROR * dt)
        in_doubt = (last.in_doubt & is_busy) | came_with_it
        was_tried = (new.onset - since > 2 * _SUDDEN * dt) & ~last.has_erred
        is_sudden = was_tried & (new.age <= _SUDDEN) & new.is_beyond_dead_zone
        is_sudden = jnp.where(new.found, is_sudden, last.is_sudden)
        true_excess = self._excess(disturbed(u, sizes, self.actuators))
        never_left = is_far & jnp.all(true_excess <= self.margins)
        has_held = is_sudden & jnp.all(true_excess <= self.margins + _FURTHER * held)
        rows_left = jnp.where(never_left, 0, rows_left)
        return Doubt(
            since=since,
            rows_left=rows_left,
            held=jnp.where(is_away, held, 0),
            has_erred=is_away & (last.has_erred | new.found),
            in_doubt=in_doubt,
            is_sudden=is_sudden,
            blocks_names=in_doubt & (rows_left > 0) & ~has_held,
        )


def showing_inputs(plant: Plant, x: Float[Array, " states"], gap: Gap) -> Float[Array, " inputs"]:
    """The inputs as a row's readings can show them: this row's if an output reads them, and else the last row's.

    A controller answers a faulty reading in the same row, and that move cannot have caused the reading.
    """
    slopes = jax.jacfwd(lambda u: plant.observe(x, u, gap.row.t))(gap.row.u)
    return jnp.where(jnp.any(slopes != 0, axis=0), gap.row.u, gap.last_u)
