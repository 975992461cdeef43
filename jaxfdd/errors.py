"""What can go wrong: exceptions for bad input, and status codes for runs that break."""

import difflib
import enum
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class InputError(ValueError):
    """A declaration, an argument or a file cannot be used. The message says why and what to change."""


class RunError(RuntimeError):
    """A run broke down. The message gives the row, the cause and what to try.

    Attributes:
        diagnosis: from `diagnose`, the `Diagnosis` of the rows before the failure. None if they hold no measurement,
            and from any other function.
    """

    diagnosis: Any = None


class Status(enum.IntEnum):
    """The health of a run at one row. The first failure stays for every later row.

    Attributes:
        OK: 0, nothing is wrong.
        MODEL: 1, the model or its derivative gave NaN or infinity.
        COVARIANCE: 2, a covariance overflowed or stopped being positive.
        INPUT: 3, an input is not finite, or a measurement is infinite.
        TIME: 4, the time stamp is missing, goes backwards or is out of range.
        ROOT: 5, the constraint of the algebraic states has no root near the last one.

    Examples:
        >>> fdd.Status(3).name
        'INPUT'
    """

    OK = 0
    MODEL = 1
    COVARIANCE = 2
    INPUT = 3
    TIME = 4
    ROOT = 5

    @property
    def advice(self) -> str:
        """The cause in words, with what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "the run is sound",
    Status.MODEL: (
        "the model, or its derivative, returned NaN or infinity. Look for a root or logarithm of a negative "
        "number (use signed_sqrt or bounds), or give a stiff plant integrator=Adaptive()"
    ),
    Status.COVARIANCE: (
        "a covariance overflowed or stopped being positive. Raise R or Q, lower P0, or, if this ran in "
        "float32, use float64"
    ),
    Status.ROOT: (
        "no root of the constraint was found near the last one. Check that it has one for these inputs, that it "
        "determines every algebraic state, and that x0 is a fair guess"
    ),
    Status.INPUT: "an input is NaN or infinite, or a measurement is infinite. Mend that row of the data",
    Status.TIME: (
        "the time stamp is missing, goes backwards, jumps by over a million dt, or is too large for float32. "
        "Mend that row, count time from the first row, or give step skip_late=True"
    ),
}


def raise_on_failure(
    status: ArrayLike, t: ArrayLike, what: str, stamp: Callable[[float], str | None] = lambda _: None
) -> None:
    """Turn a run's status column into a `RunError` that names its first bad row, with any date that `stamp` gives."""
    codes = np.asarray(status)
    if codes.any():
        row = int(np.flatnonzero(codes)[0])
        time = float(np.asarray(t)[row])
        when = ", ".join(filter(None, [stamp(time), f"t = {time:g}"]))
        raise RunError(f"{what} broke down at row {row} ({when}): {Status(codes[row]).advice}.")


def position(name: str, names: Sequence[str], what: str) -> int:
    """Where `name` stands in `names`, or an `InputError` that lists the choices."""
    if name in names:
        return list(names).index(name)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    raise InputError(f"Unknown {what} {name!r}.{hint} {choices}")
