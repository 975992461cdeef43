"""What can go wrong with a plant."""

import math
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Range
from jaxfdd.model.checks import Interval
from jaxfdd.model.fault_kinds import kind_of, kinds_on
from jaxfdd.numerics.arrays import Scalar

MIN_SIZE_FRACTION = 0.2
"""The default `min_size`, as a share of `size`."""


class Fault(eqx.Module):
    """A quantity f that is zero while the plant is healthy. Use one of the four subclasses.

    Additive and gain faults are the additive and multiplicative faults of the literature (Isermann, 2006).

    Args:
        target: the output, input, parameter or state that it acts on.
        size: a typical magnitude of f. It sets the prior and what a campaign injects by default.
        kind: "additive" adds f to the target; "gain" multiplies the target by 1 + f. "noise" multiplies the standard
            deviation of a sensor's noise by 1 + f, with a `size` of 2 by default. A "stuck" sensor repeats its reading,
            and needs no `size`. A "stuck" actuator stays where it is, and f is how far that is from its command.
        min_size: the smallest magnitude worth an alarm; a fifth of `size` by default. The monitor absorbs
            anything smaller as model error.
        rate: a typical drift of f per unit of time, for a fault that comes as a ramp more often than as a step.
            It sets the prior on ramps, and makes a campaign inject one by default.
        time_constant: the time in which an estimate of f should cover 63 % of a step.
        name: replaces the default name, such as "sensor:level" or "stuck:level". Two such faults on one target need it.
        bounds: the `(low, high)` range that f cannot leave, such as `(-1, 0)` for a gain that can only be lost. None
            leaves a side open. The monitor looks for the fault, and a campaign draws it, only within them.
        description: what it means at the plant, such as "the drain valve leaks". Reports show it beside the name.

    Attributes:
        name: what results call it.
        category: "sensor", "actuator", "parameter" or "state"; "learnt" for one from `learn_faults`.
        target: as given.
        size: the typical magnitude, as a JAX scalar.
        kind: as given.
        min_size: the smallest magnitude worth an alarm, given or not.
        rate: the typical drift, or None.
        time_constant: that of its estimate, or None.
        bounds: `(low, high)` with None for an open side, or None if it has none.
        description: as given, or None.

    Raises:
        InputError: if `size` is missing or not positive, the `bounds` exclude zero, or an argument has no meaning for
            this `kind`. The `target` is checked by the `Plant`.
    """

    category: ClassVar[str]
    target: str = eqx.field(static=True)
    size: Scalar
    kind: str = eqx.field(static=True)
    min_size: Scalar
    rate: Scalar | None
    time_constant: Scalar | None
    name: str = eqx.field(static=True)
    bounds: Interval | None
    description: str | None = eqx.field(static=True)

    def __init__(
        self,
        target: str,
        size: ArrayLike | None = None,
        *,
        kind: Literal["additive", "gain", "stuck", "noise"] = "additive",
        min_size: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        time_constant: ArrayLike | None = None,
        name: str | None = None,
        bounds: Range | None = None,
        description: str | None = None,
    ) -> None:
        if type(self) is Fault:
            raise InputError("Use SensorFault, ActuatorFault, ParameterFault or StateFault, not Fault itself.")
        kinds = kinds_on(self.category)
        is_known = isinstance(kind, str) and kind in kinds
        self.target = target
        prefix = kind if is_known and not kinds[kind].is_shift else self.category
        self.name = f"{prefix}:{target}" if name is None else name
        if not isinstance(description, str | None):
            raise InputError(f"The description of {self.name} must be text, not {description!r:.80}.")
        self.description = description
        if not is_known:
            raise InputError(f"The kind of {self.name} must be {' or '.join(map(repr, kinds))}, not {kind!r}.")
        self.kind = kind
        given = {"rate": rate, "time_constant": time_constant, "bounds": bounds, "size": size, "min_size": min_size}
        for argument in kinds[kind].refused:
            if given[argument] is not None:
                raise InputError(f"{argument} has no meaning for {self.name}. Leave it out.")
        if size is None:
            size = kinds[kind].default_size
        if size is None:
            raise InputError(f"{self.name} needs a typical size, in the units of {target}: size=...")
        typical = checks.positive(size, f"The size of {self.name} (a magnitude, without sign)")
        min_size = MIN_SIZE_FRACTION * typical if min_size is None else min_size
        self.size = checks.stored(typical)
        self.min_size = checks.stored(checks.positive(min_size, f"min_size of {self.name}", or_zero=True))
        self.rate = None if rate is None else checks.stored(checks.positive(rate, f"The rate of {self.name}"))
        self.time_constant = (
            None
            if time_constant is None
            else checks.stored(checks.positive(time_constant, f"time_constant of {self.name}"))
        )
        self.bounds = None
        if bounds is not None:
            self.bounds = checks.intervals({self.name: bounds}, [self.name], "bounds", "fault")[self.name]
            if not checks.is_traced(self.bounds) and not self.range[0] <= 0 <= self.range[1]:
                raise InputError(
                    f"The bounds of {self.name} must hold 0, its healthy value, but are {bounds!r}. They are for the "
                    "change in the target: a gain that can only be lost has (-1, 0)."
                )

    @property
    def is_shift(self) -> bool:
        """Whether it is additive or a gain, which any filter can estimate as a state."""
        return kind_of(self).is_shift

    @property
    def spoils_readings(self) -> bool:
        """Whether it is a sensor's sticking or noise, which no equation shows."""
        return kind_of(self).spoils_readings

    @property
    def range(self) -> tuple[Scalar | float, Scalar | float]:
        """The bounds, with infinity for an open side."""
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high


def typical_step(fault: Fault) -> Scalar:
    """Its `size`, as far as its bounds allow, and negative if they leave more room that way."""
    if fault.bounds is None:
        return fault.size
    down, up = (jnp.clip(step, *fault.range) for step in (-fault.size, fault.size))
    return jnp.where(up >= -down, up, down)


def has_default_min_size(fault: Fault) -> Any:
    """Whether its `min_size` is the default, which says nothing of the plant."""
    return abs(fault.min_size - MIN_SIZE_FRACTION * fault.size) <= 1e-6 * fault.size


def with_raised_min_size(fault: Fault, size: Scalar | None) -> Fault:
    """`fault` with this `min_size` in place of the default. One that the user chose stays."""
    if size is None:
        return fault
    return eqx.tree_at(lambda own: own.min_size, fault, jnp.where(has_default_min_size(fault), size, fault.min_size))


# Each subclass names its __init__, or type checkers would make one up from the fields, as for a dataclass.
class SensorFault(Fault):
    """A bias or gain error in one output, or a sensor that sticks or grows noisy.

    The reading is y + f, or (1 + f) y for a gain, plus noise. `target` is an output, and all four kinds are allowed.
    The arguments are those of `Fault`.

    Examples:
        >>> fdd.SensorFault("level", 0.05, description="the gauge reads wrong").name
        'sensor:level'
        >>> fdd.SensorFault("level", kind="stuck").name
        'stuck:level'
    """

    category: ClassVar[str] = "sensor"
    __init__ = Fault.__init__


class ActuatorFault(Fault):
    """A difference between one commanded input and what reaches the plant.

    The equations get u + f, or (1 + f) u for a gain, while the log holds u. `target` is an input, and `kind` may also
    be "stuck". The arguments are those of `Fault`.

    Examples:
        A pump that can lose, typically, 30 % of its flow, but never gain any:

        >>> fdd.ActuatorFault("pump", 0.3, kind="gain", bounds=(-1, 0)).name
        'actuator:pump'
    """

    category: ClassVar[str] = "actuator"
    __init__ = Fault.__init__


class ParameterFault(Fault):
    """A change in one parameter, or in one entry of it, such as a leak or a fouled surface.

    All the plant's functions get p + f, or (1 + f) p for a gain. `target` is a key of `params`, with an index from zero
    if that is an array: "g[3]" or "A[0,1]". The arguments are those of `Fault`.

    Examples:
        Heat transfer that falls slowly, by about 0.1 % per unit of time:

        >>> fdd.ParameterFault("UA", 0.2, kind="gain", rate=0.001, bounds=(-1, 0), name="fouling").name
        'fouling'

        A short in the fourth cell of a pack, whose conductances are the vector `g`:

        >>> fdd.ParameterFault("g[3]", 0.1).name
        'parameter:g[3]'
    """

    category: ClassVar[str] = "parameter"
    __init__ = Fault.__init__


class StateFault(Fault):
    """A disturbance of one state's equation, such as a flow that the model lacks.

    It acts on the state's entry in what `derivative` or `transition` returns, so an additive f is per unit of time in a
    continuous plant and per row in a discrete one. For an algebraic state it acts on its entry of `constraint`.
    `target` is a state. The arguments are those of `Fault`.

    Examples:
        >>> fdd.StateFault("level", 0.001).name
        'state:level'
    """

    category: ClassVar[str] = "state"
    __init__ = Fault.__init__


FAULT_TYPES = {kind.category: kind for kind in (SensorFault, ActuatorFault, ParameterFault, StateFault)}
