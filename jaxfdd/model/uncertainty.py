"""What is uncertain in a healthy plant, beyond white noise."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfdd.errors import InputError, position
from jaxfdd.model import checks
from jaxfdd.model.faults import FAULT_TYPES, Fault
from jaxfdd.numerics.arrays import Scalar

TIMING = "timing"
"""The category of an input whose timing is uncertain."""
CAUSES = ("declared", "logs", "few logs", "fit")
"""Why a plant has an uncertainty: its user said so, its logs showed it, they were too few to rule it out, or they left
a fitted value open. All but the first are `tune`'s."""


class Uncertainty(eqx.Module):
    """A quantity that varies in a healthy plant, for `Plant(uncertainty=)`. It raises no alarm within its usual range.

    It is a hidden state z of unit variance, a first-order Gauss-Markov process, which every filter estimates:

    ```text
    z[k+1] = φ z[k] + √(1 - φ²) w,   φ = exp(-dt / time_constant)
    ```

    Args:
        target: what varies, named as a fault is: "parameter:R0", "actuator:pump", "state:speed" or "sensor:level". Or
            "timing:pump", for an input that acts a little earlier or later than it is logged. Several targets vary
            together, through one z.
        spread: the standard deviation, or one for each target, with a sign. For a timing it is the share of a move that
            may not have arrived.
        time_constant: the time in which it forgets its value. Zero is a jitter from row to row. By default it never
            does: it differs from log to log. For a timing, the time for which a move leaves the input in doubt; by
            default one row.
        kind: "additive" adds `spread` × z to the target, as a fault of that kind does. "gain" multiplies it by
            exp(`spread` × z), so that 0.06 is 6 %.
        cause: set by `tune` on those that it finds, which the next tuning replaces.

    Attributes:
        targets: as a tuple.
        spread: one for each target.
        time_constant: as given, or None.
        kind: as given.
        cause: "declared"; or from `tune`, "logs" if they showed it, "few logs" if they were too few to rule it out,
            and "fit" if they left a fitted value open.

    Raises:
        InputError: if an argument has no meaning. The targets are checked by the `Plant`.

    Examples:
        A resistance that wanders by 6 % in ten minutes, and gusts that push a vehicle:

        >>> fdd.Uncertainty("parameter:R0", 0.06, time_constant=600, kind="gain").targets
        ('parameter:R0',)
        >>> wind = fdd.Uncertainty("state:speed", 0.3, time_constant=5)
    """

    targets: tuple[str, ...] = eqx.field(static=True)
    spread: Float[Array, " targets"]
    time_constant: Scalar | None
    kind: str = eqx.field(static=True)
    cause: str = eqx.field(static=True)

    def __init__(
        self,
        target: str | Sequence[str],
        spread: ArrayLike | Sequence[ArrayLike],
        *,
        time_constant: ArrayLike | None = None,
        kind: Literal["additive", "gain"] = "additive",
        cause: str = "declared",
    ) -> None:
        self.targets = checks.names(target, "targets of an uncertainty")
        if not self.targets:
            raise InputError("An uncertainty needs a target, such as 'parameter:R0'.")
        for name in self.targets:
            category, colon, _ = name.partition(":")
            if not colon or category not in (*FAULT_TYPES, TIMING):
                raise InputError(
                    f"The target of an uncertainty must be like 'parameter:R0', not {name!r:.80}. It starts with "
                    f"{', '.join(FAULT_TYPES)} or {TIMING}."
                )
        position(kind, ("additive", "gain"), "kind of uncertainty")
        position(cause, CAUSES, "cause of an uncertainty")
        self.kind = kind
        self.cause = cause
        if any(name.startswith(f"{TIMING}:") for name in self.targets) and (len(self.targets) > 1 or kind == "gain"):
            raise InputError("A timing has one input and no kind. Declare an uncertainty for each input.")

        what = f"The spread of {self.name}"
        spreads = checks.finite(spread, what)
        if spreads.size != len(self.targets) or spreads.ndim > 1:
            raise InputError(f"{what} must be one number for each target, not {spread!r:.80}.")
        if len(self.targets) == 1:
            checks.positive(spreads.reshape(()), what, or_zero=True)
        self.spread = checks.stored(spreads.reshape(-1))
        self.time_constant = None
        if time_constant is not None:
            time = checks.positive(time_constant, f"time_constant of {self.name}", or_zero=True)
            self.time_constant = checks.stored(time)

    @property
    def name(self) -> str:
        """Its targets, as results show them."""
        return ", ".join(self.targets)


def is_timing(uncertainty: Uncertainty) -> bool:
    """Whether it is of when an input acts."""
    return uncertainty.targets[0].startswith(f"{TIMING}:")


def as_faults(uncertainty: Uncertainty) -> list[Fault]:
    """For each target, a fault that reaches the equations by the same route."""
    faults = []
    for name in uncertainty.targets:
        category, _, target = name.partition(":")
        make: Any = FAULT_TYPES["actuator" if category == TIMING else category]
        faults.append(make(target, 1.0, kind=uncertainty.kind))
    return faults


def checked_uncertainty(given: object) -> tuple[Uncertainty, ...]:
    """The `uncertainty` of a plant."""
    entries = tuple(given) if isinstance(given, list | tuple) else (given,)
    for entry in entries:
        if not isinstance(entry, Uncertainty):
            raise InputError(f"uncertainty must be like [Uncertainty('parameter:R0', 0.01)], not {entry!r:.80}.")
    return entries


def declared_among(uncertainty: Sequence[Uncertainty]) -> tuple[Uncertainty, ...]:
    """Those that are the user's own."""
    return tuple(entry for entry in uncertainty if entry.cause == "declared")


def uncertainty_to_data(uncertainty: Uncertainty) -> dict[str, Any]:
    """For JSON, by the names of the arguments."""
    return {
        "target": list(uncertainty.targets),
        "spread": np.asarray(uncertainty.spread, float).tolist(),
        "time_constant": None if uncertainty.time_constant is None else float(uncertainty.time_constant),
        "kind": uncertainty.kind,
        "cause": uncertainty.cause,
    }


def uncertainty_from_data(data: object) -> Uncertainty:
    """The inverse."""
    keys = ("target", "spread", "time_constant", "kind", "cause")
    if not isinstance(data, Mapping) or set(data) != set(keys):
        raise InputError(f"Each uncertainty must have {', '.join(keys)}, but one is {data!r:.80}.")
    return Uncertainty(**data)
