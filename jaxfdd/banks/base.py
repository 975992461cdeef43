"""The hypotheses of a bank: every combination of some faults, each at an assumed size."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfdd.errors import InputError
from jaxfdd.filters.gaussian import GaussianFilter
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import PerName
from jaxfdd.model.core.equations import Equations, Params, Wrapping
from jaxfdd.model.core.structure import function_of, layout_with, roles_of
from jaxfdd.model.faults import typical_step
from jaxfdd.model.hidden_states import with_hidden_states
from jaxfdd.model.lowered import lower
from jaxfdd.model.plant import Plant, derived
from jaxfdd.model.variants.augment import chosen_faults
from jaxfdd.numerics.arrays import Flag, Integer, Scalar
from jaxfdd.numerics.linalg import eps_of
from jaxfdd.running.block import Block, Output

MOST_FAULTS = 8
"""A bank of m faults runs 2^m filters, and mixes 4^m pairs of them at every row."""


class Hypotheses(eqx.Module):
    """Hypothesis h holds fault i if bit i of h is set, so hypothesis 0 is the healthy plant."""

    faults: tuple[str, ...] = eqx.field(static=True)
    sizes: Float[Array, " faults"]
    onset: Scalar | None

    def __init__(
        self, plant: Plant, faults: str | Iterable[str] | None, sizes: PerName | None, onset: ArrayLike | None
    ) -> None:
        if not isinstance(plant, Plant) or not plant.faults:
            raise InputError("A bank needs a Plant that lists what can go wrong: faults=(SensorFault(...), ...).")
        chosen = chosen_faults(plant, None if faults is None else checks.names(faults, "faults"))
        self.faults = tuple(fault.name for fault in chosen)
        assumed = {name: typical_step(plant.fault(name)) for name in self.faults}
        if not assumed:
            raise InputError("A bank needs at least one fault. Leave faults out to use all that the plant lists.")
        if len(assumed) > MOST_FAULTS:
            raise InputError(
                f"A bank of {len(assumed)} faults would run {2 ** len(assumed):,} filters; the most is {MOST_FAULTS} "
                "faults. Choose some with faults=, or use Monitor, which does not try every combination."
            )
        for name, size in checks.per_name(sizes, self.faults, "fault in sizes:").items():
            assumed[name] = checks.scalar(size, f"The size of {name}")
            if not checks.is_traced(size) and size == 0:
                raise InputError(f"A size of zero for {name} is the same as no fault. Leave it out of faults=.")
        self.sizes = checks.stored(list(assumed.values()))
        self.onset = None if onset is None else checks.stored(checks.scalar(onset, "onset"))

    @property
    def holds(self) -> Bool[np.ndarray, "hypotheses faults"]:
        """Whether each hypothesis holds each fault."""
        count = len(self.faults)
        return (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1

    def inputs(self, u: Float[Array, " inputs"], t: Scalar, dt: float) -> Float[Array, "hypotheses inputs_and_faults"]:
        """For each hypothesis, `u` followed by the sizes of its faults at time `t`: the inputs of `driven`."""
        # Nudged as in a simulation, so that rounding cannot put the onset one row late.
        begun = True if self.onset is None else t + 1e-6 * dt + 4 * eps_of(t) * jnp.abs(t) >= self.onset
        levels = jnp.where(self.holds & begun, self.sizes[None, :], 0)
        return jnp.concatenate([jnp.broadcast_to(u, (len(levels), len(u))), levels], axis=1)

    def driven(self, plant: Plant) -> Plant:
        """`plant` with the size of each fault as a further input.

        All hypotheses are then one filter with different inputs, and have no more states than the plant.
        """
        plant = with_hidden_states(lower(plant).plant)
        layout = layout_with(plant, [plant.fault(name) for name in self.faults])
        return derived(
            plant,
            inputs=(*plant.inputs, *(f"size of {name}" for name in self.faults)),
            u0=None,
            faults=(),
            **{role: _FaultsAsInputs(Equations(function_of(plant, role), role, layout)) for role in roles_of(plant)},
        )


class _FaultsAsInputs(Wrapping):
    equations: Equations

    def __call__(
        self, x: Float[Array, " states"], u: Float[Array, " inputs_and_faults"], p: Params, t: Scalar
    ) -> Array:
        own = len(u) - self.equations.layout.faults
        return self.equations.physical(x, u[own:], u[:own], p, t)


class Bank(Block[Output]):
    """A block that runs one filter under every hypothesis.

    Attributes:
        threshold: the value that a row's `statistic` must pass for an alarm.
    """

    plant: Plant
    threshold: Scalar
    _assumed: Hypotheses
    _filter: GaussianFilter

    @property
    def fault_names(self) -> tuple[str, ...]:
        """The bank's faults, in the order of a row's `named`."""
        return self._assumed.faults

    @property
    def hypotheses(self) -> tuple[tuple[str, ...], ...]:
        """The faults of each hypothesis. Hypothesis h holds fault i if bit i of h is set."""
        faults = self._assumed.faults
        return tuple(tuple(faults[i] for i in np.flatnonzero(row)) for row in self._assumed.holds)

    def _decide(
        self, scores: Float[Array, " hypotheses"], status: Integer
    ) -> tuple[Flag, Bool[Array, " faults"], Scalar]:
        """A row's alarm, names and statistic, from a score on a log scale that is higher for a better hypothesis."""
        faulty, holds = scores[1:], self._assumed.holds[1:]
        statistic = jnp.where(status != 0, np.nan, jnp.max(faulty) - scores[0])
        is_best = np.arange(len(faulty)) == jnp.argmax(faulty)
        named = jnp.any(is_best[:, None] & holds, axis=0) & (statistic > self.threshold)
        return ~(statistic <= self.threshold), named, statistic


def bank_status(statuses: Int[Array, " members"]) -> Integer:
    """One status for a bank. If any member fails, its hypothesis can no longer be ruled out, so the bank has too."""
    return jnp.max(statuses)
