"""Linear plants, from matrices or from a system of SciPy or python-control."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.errors import InputError
from jaxfdd.model import checks
from jaxfdd.model.arguments.forms import Duration, Matrix
from jaxfdd.model.core.equations import Params
from jaxfdd.model.faults import Fault, SensorFault
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar

# A sensor fault that is not given is this many standard deviations of the sensor's noise.
_TYPICAL_BIAS = 5.0


def dynamics(x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar) -> Float[Array, " states"]:
    """A x + B u + b"""
    return p["A"] @ x + p["B"] @ u + p["state_offset"]


def measure(x: Float[Array, " states"], u: Float[Array, " inputs"], p: Params, t: Scalar) -> Float[Array, " outputs"]:
    """C x + D u + d"""
    return p["C"] @ x + p["D"] @ u + p["output_offset"]


def from_system(
    system: object,
    *,
    Q: Matrix,
    R: Matrix,
    dt: Duration | None = None,
    faults: Iterable[Fault] | None = None,
    **settings: Any,
) -> Plant:
    """Make a plant of a linear system.

    A continuous system is discretised exactly, with its inputs held over each row: a zero-order hold, from one matrix
    exponential (Van Loan, 1978).

    Args:
        system: a state-space system of SciPy or python-control, a transfer function of SciPy, or the matrices
            `(A, B, C, D)`. Plain matrices are taken as continuous.
        Q: the covariance that one `dt` adds to the state, as in `Plant`.
        R: the covariance of the measurement noise, as in `Plant`.
        dt: the time between rows. A discrete system has its own.
        faults: by default a bias of each sensor, of five standard deviations of its noise.
        **settings: other arguments of `Plant`. Names default to the system's own labels, or else to "x1", "u1", "y1"
            and so on; `x0` defaults to zero, and `P0` to one.

    Returns:
        A discrete plant, with the discrete matrices as its parameters "A", "B", "C" and "D".

    Raises:
        InputError: if the matrices do not fit each other, or `dt` is missing or is not the system's own.

    Examples:
        A lag with a time constant of 1 s:

        >>> lag = fdd.from_system(([[-1]], [[1]], [[1]], [[0]]), dt=0.1, Q=1e-4, R=1e-2, outputs=["speed"])
        >>> lag.fault_names
        ('sensor:speed',)
        >>> np.round(np.asarray(lag.params["A"]), 4)
        array([[0.9048]])
    """
    (A, B, C, D), own_dt = _matrices(system)
    if dt is None and (own_dt is None or own_dt is True):
        raise InputError("The system has no time step of its own. Give dt, the time between the rows of its logs.")
    step = float(checks.duration(own_dt if dt is None else dt, settings.get("time_unit", "s"), "dt"))
    if own_dt is None:
        from scipy.linalg import expm

        A, B = np.hsplit(expm(step * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))[: len(A)], [len(A)])
    elif own_dt is not True and not np.isclose(own_dt, step, rtol=1e-9, atol=0):
        raise InputError(f"The system is discrete with a step of {own_dt:g}, not {step:g}. Leave out dt.")
    names: dict[str, Any] = {
        f"{kind}s": getattr(system, f"{kind}_labels", None) or [f"{letter}{i + 1}" for i in range(count)]
        for kind, letter, count in (("state", "x", len(A)), ("input", "u", B.shape[1]), ("output", "y", len(C)))
    }
    for kind, own in names.items():
        if kind in settings and len(checks.ordered_names(settings[kind], kind)) != len(own):
            raise InputError(f"The system has {len(own)} {kind}, so {kind} must be as many names.")
    params = {"A": A, "B": B, "C": C, "D": D, "state_offset": np.zeros(len(A)), "output_offset": np.zeros(len(C))}
    defaults: dict[str, Any] = names | {"x0": np.zeros(len(A)), "P0": 1.0}
    plant = Plant(**defaults | settings, params=params, transition=dynamics, measure=measure, dt=step, Q=Q, R=R)
    if faults is None:
        sizes = _TYPICAL_BIAS * np.sqrt(np.diag(plant.R))
        faults = [SensorFault(name, size) for name, size in zip(plant.outputs, sizes, strict=True)]
    return plant.replace(faults=faults)


def _matrices(system: Any) -> tuple[list[np.ndarray], Any]:
    """A, B, C and D, and the time step: None if continuous, and True if discrete with an unknown one."""
    # python-control counts a continuous system's step as zero.
    step = getattr(system, "dt", None) or None
    if not hasattr(system, "A") and hasattr(system, "to_ss"):
        system = system.to_ss()
    parts = [getattr(system, name) for name in "ABCD"] if hasattr(system, "A") else system
    if not isinstance(parts, tuple | list) or len(parts) != 4:
        raise InputError(
            f"system must be a state-space system, a transfer function or (A, B, C, D), not {system!r:.80}."
        )
    A, B, C, D = (np.atleast_2d(checks.finite(part, name)) for part, name in zip(parts, "ABCD", strict=True))
    D = np.zeros((len(C), B.shape[1])) if D.size == 1 and not D.any() else D
    if not A.size or A.shape != (len(B), C.shape[1]) or len(A) != A.shape[1] or D.shape != (len(C), B.shape[1]):
        raise InputError(
            f"A, B, C and D have the shapes {A.shape}, {B.shape}, {C.shape} and {D.shape}. With n states, k inputs and "
            "m outputs they must be (n, n), (n, k), (m, n) and (m, k)."
        )
    return [A, B, C, D], step
