"""Telling when the working precision cannot carry a plant's filter. The plant is linearised at x0 for that.

Two things go wrong without any sign. A variance that falls from a wide P0 is a small difference of large numbers, which
factors of the covariance put off. And in float32 each step of a large state is rounded the same way, which adds up to a
drift that Q does not allow for.
"""

import contextlib
import enum
import functools
import math
import warnings
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.model import checks
from jaxfdd.model.analysis.linearise import linearise
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import AnyArray

SWITCH = 'jax.config.update("jax_enable_x64", True)'
USUAL_ROWS = 1000
"""The length of log that is assumed before one is seen."""
# The errors below are worst cases. Those that occur are several times smaller.
_MOST_VARIANCE_ERROR = 0.05
_MOST_AVOIDABLE_ERROR = 0.01  # Above this, a filter takes the slower way of factors.
_MOST_BIAS = 0.5  # In standard deviations of the estimate,
_HARMLESS_TO_OUTPUTS, _HARMLESS_TO_STATES = 0.02, 1e-3  # unless it is this small beside the noise and the state itself.
_ROWS_LOOKED_AT = 256  # Only the order of magnitude of the readings matters.
_Matrices = list[np.ndarray]  # F, H, Q and R


class Covariances(enum.Enum):
    """How a block holds its covariances."""

    MATRICES = enum.auto()
    FACTORS_OF_STATES = enum.auto()  # That of the innovations is a matrix.
    FACTORS = enum.auto()


def covariances_of(block: object) -> Covariances:
    """What a block says of itself. Most say nothing, and hold matrices."""
    return getattr(block, "_covariances", Covariances.MATRICES)


def needs_factors(plant: Plant) -> bool:
    """Whether rounding could spoil a filter's covariance as a matrix. With traced numbers, unless it plainly cannot."""
    if _is_plainly_narrow(plant):
        return False
    if (analysis := _analysis_of(plant)) is None:
        return True
    with _quietly():
        return analysis.needs_factors
    return False


def warn_of_rounding(
    plant: Plant, y: AnyArray | None = None, rows: int = USUAL_ROWS, *, covariances: Covariances = Covariances.MATRICES
) -> None:
    """Give the `rounding_warnings` as Python's warnings."""
    for message in rounding_warnings(plant, y, rows, covariances=covariances):
        _warn(message)


def warn_of_drift(plant: Plant, y: AnyArray, rows: int) -> None:
    """The same for a simulation, which has no variances to spoil."""
    if jnp.result_type(float) == np.float32:
        for message in rounding_warnings(plant, y, rows, covariances=None):
            _warn(message)


def warn_of_amplified_rounding(plant: Plant, amplification: float) -> None:
    """Warn of a P0 that is too wide for factors, in a filter whose errors are this many times the usual ones."""
    if (analysis := _analysis_of(plant)) is not None:
        with _quietly():
            message = analysis.cancellation(Covariances.FACTORS, amplification)
            if message:
                _warn(message)


def _warn(message: str) -> None:
    # From one line, so that Python shows it once, however many filters are made and run.
    warnings.warn(message, stacklevel=1)


def rounding_warnings(
    plant: Plant,
    y: AnyArray | None = None,
    rows: int = USUAL_ROWS,
    *,
    covariances: Covariances | None = Covariances.MATRICES,
) -> list[str]:
    """What rounding would spoil over `rows` rows, with the readings `y`, [..., outputs], if there are any."""
    if (analysis := _analysis_of(plant)) is None:
        return []
    with _quietly():
        cancellation = None if covariances is None else analysis.cancellation(covariances)
        drift = analysis.drift(None if checks.is_traced(y) else y, rows)
        return [message for message in (cancellation, drift) if message]
    return []


def _analysis_of(plant: Plant) -> "_RoundingAnalysis | None":
    """None if the plant is traced."""
    if (analysis := _analyses.get(key := (id(plant), jnp.result_type(float)))) is None:
        if checks.is_traced(plant):
            return None
        analysis = _analyses[key] = _RoundingAnalysis(plant)
        weakref.finalize(plant, _analyses.pop, key, None)
    return analysis


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A model that breaks down at x0 is for the run to report."""
    with contextlib.suppress(RuntimeError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        yield


def _is_plainly_narrow(plant: Plant) -> bool:
    """Whether P0 is so far from too wide that the equations need no look. Traced, Q counts as 0 and R as 1."""
    if checks.is_traced(plant.P0):
        return False
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    start = _variances(plant.P0)
    noise = 0.0 if checks.is_traced(plant.Q) else _variances(plant.Q)
    sensing = 1.0 if checks.is_traced(plant.R) else _variances(plant.R).min()
    # The states and the outputs have units of their own, hence the margins.
    margin = 1e3 if np.all(1e3 * eps * start <= noise) else 1e9
    return bool(margin * eps * np.max(start + noise) < sensing)


def _variances(cov: AnyArray) -> Float[np.ndarray, "..."]:
    values = np.asarray(cov, float)
    return np.diag(values) if values.ndim == 2 else values


class _Loss(NamedTuple):
    """The worst relative error of a variance."""

    error: float
    narrowing: float  # The factor on P0's variances that would make the error allowable.
    state: int  # The one whose width does most to it.


class _RoundingAnalysis:
    """What is known of one plant. Each part is worked out when it is first needed, since most need a compilation."""

    def __init__(self, plant: Plant) -> None:
        self._precision = jnp.finfo(jnp.result_type(float))
        self._copy = jax.tree.map(np.asarray, plant)  # A copy, so that the plant itself can be freed.
        self._drifts: dict[tuple[bytes, bytes, int], str | None] = {}

    @functools.cached_property
    def _model(self) -> _Matrices:
        with jax.core.eval_context():
            return [np.asarray(part, float) for part in linearise(self._copy)]

    @functools.cached_property
    def _sensing(self) -> tuple[Float[np.ndarray, " outputs"], Float[np.ndarray, "states outputs"]]:
        """The outputs at x0, and how far each state must move for a unit change in each of them."""
        plant = self._copy
        with jax.core.eval_context():
            slopes, outputs = (np.asarray(part, float) for part in _output_slopes(plant))
        spread = np.sqrt(np.diag(plant.P0) + USUAL_ROWS * np.diag(plant.Q))[:, None] / np.sqrt(np.diag(plant.R))
        scaled = np.nan_to_num(slopes.T * spread, posinf=0, neginf=0)
        return np.nan_to_num(outputs), np.abs(np.linalg.pinv(scaled).T * spread)

    @functools.cached_property
    def needs_factors(self) -> bool:
        """Whether matrices could lose more than they need to, whichever readings are missing."""
        F, H, _, R = self._model
        eps = float(self._precision.eps)
        if H.size == 1 and H.any():  # A lone variance has no narrow direction to lose.
            return self._losses[Covariances.MATRICES].error > _MOST_AVOIDABLE_ERROR
        # At worst the whole fall of a variance is a difference. Its error is then the square of that in factors.
        fall = (self._losses[Covariances.FACTORS].error / eps) ** 2
        # A state that no output shows at x0 may show later, as a coefficient of an input does. Take its slope as 1.
        is_seen = H.any(axis=0)
        for _ in F:
            is_seen = is_seen | F[is_seen].any(axis=0)
        unseen_fall = _variances(self._copy.P0)[~is_seen].max(initial=0) / np.diag(R).min()
        return bool(eps * max(fall, unseen_fall) > _MOST_AVOIDABLE_ERROR)

    @functools.cached_property
    def _losses(self) -> dict[Covariances, _Loss]:
        """With every output read in every row."""
        worst = dict.fromkeys(Covariances, _Loss(0, 0, 0))
        if _is_plainly_narrow(self._copy):
            return worst
        F, H, Q, R = self._model
        eps, root, identity = float(self._precision.eps), _square_root(self._copy.P0), np.eye(len(F))
        for _ in range(2 * len(F) + 10):
            spread = np.linalg.norm(root, axis=1)
            innovation_root, gain, root = _measurement_update(root, H, _square_root(R))
            surprise, left = np.abs(np.diag(innovation_root)), np.linalg.norm(root, axis=1)
            # Each term of a result is rounded. In a matrix the terms are variances, and in factors deviations.
            through_outputs = np.abs(H) * spread
            in_factors = max(
                _loss(eps, through_outputs, np.minimum(surprise, np.sqrt(np.diag(R))), 1),
                _loss(eps, np.diag(spread) + np.abs(gain) @ through_outputs, left, 1),
            )
            in_matrices = max(
                _loss(eps, through_outputs, surprise, 2), _loss(eps, np.abs(identity - gain @ H) * spread, left, 2)
            )
            # An innovation that the earlier ones nearly explain is a small part of its own variance.
            whole = np.linalg.norm(innovation_root, axis=1) / np.maximum(through_outputs.sum(axis=1), surprise)
            in_innovations = _loss(eps, through_outputs * whole[:, None], surprise, 2)
            for form, loss in zip(Covariances, (in_matrices, in_innovations, in_factors), strict=True):
                worst[form] = max(worst[form], loss, in_factors)
            root = _time_update(root, F, Q)
        return worst

    def cancellation(self, covariances: Covariances, amplification: float = 1.0) -> str | None:
        """The warning of a P0 that is too wide."""
        plant, (error, narrowing, state) = self._copy, self._losses[covariances]
        if amplification * error <= _MOST_VARIANCE_ERROR:
            return None
        name = "Q" if _variances(plant.Q)[state] > _variances(plant.P0)[state] else "P0"
        nearer = ", with x0 nearer the truth" if name == "P0" else ""
        cure = f", or switch on float64: {SWITCH}" if self._precision.bits <= 32 else ""
        return (
            f"{name} is too wide for {self._precision.dtype}, above all for {plant.states[state]!r}: as the first "
            f"readings narrow it, rounding can leave the variances wrong, or zero. Make {name} smaller by a factor of "
            f"{10 ** math.ceil(math.log10(narrowing * amplification**2)):g}{nearer}{cure}."
        )

    def drift(self, y: AnyArray | None, rows: int) -> str | None:
        """The warning of a state or a reading that float32 cannot resolve."""
        if self._precision.bits > 32:
            return None
        (usual, reach), plant = self._sensing, self._copy
        y = usual[None] if y is None else np.asarray(y).reshape(-1, len(usual))
        # An odd stride, so that it does not keep step with the runs of a batch.
        y = np.concatenate([y[:: len(y) // _ROWS_LOOKED_AT | 1], y[-1:]])
        y = np.where(np.isfinite(y), y, usual)
        sizes, readings = np.abs(plant.x0) + reach @ np.abs(y - usual).max(axis=0), np.abs(y).max(axis=0)
        step, reading_step = (np.spacing(each.astype(np.float32)).astype(float) for each in (sizes, readings))
        key = step.tobytes(), reading_step.tobytes(), rows.bit_length()
        if key not in self._drifts:
            what = self._unresolved(sizes, readings, step, reading_step, 2 ** rows.bit_length())
            self._drifts[key] = what and (
                f"float32 cannot resolve {what}, so estimates can drift or freeze, and a healthy plant can alarm. "
                f"Switch on float64 before making the plant: {SWITCH}. Or count it from a nearer zero."
            )
        return self._drifts[key]

    def _unresolved(
        self,
        sizes: Float[np.ndarray, " states"],
        readings: Float[np.ndarray, " outputs"],
        step: Float[np.ndarray, " states"],
        reading_step: Float[np.ndarray, " outputs"],
        rows: int,
    ) -> str | None:
        plant = self._copy
        noise = np.sqrt(np.diag(plant.R))
        for i in np.flatnonzero(reading_step > noise):
            return f"the noise of {plant.outputs[i]!r} near {readings[i]:.3g}"
        error = step / 2 * (1 if plant.derivative is None else getattr(plant.integrator, "substeps", 1))
        if np.all((sizes == 0) | (rows * error**2 < _MOST_BIAS**2 * np.diag(plant.Q))):
            return None
        _, H, _, _ = self._model
        harmless = np.min(_HARMLESS_TO_OUTPUTS * noise[:, None] / np.abs(H), axis=0)
        harmless = np.where(sizes == 0, np.inf, np.minimum(harmless, _HARMLESS_TO_STATES * sizes))
        for bias, spread in _biases(self._model, np.asarray(plant.P0, float), error, rows):
            for i in np.flatnonzero(bias > np.maximum(_MOST_BIAS * spread, harmless)):
                return f"the changes of {plant.states[i]!r} near {sizes[i]:.3g}"
        return None


_analyses: dict[tuple[int, np.dtype], _RoundingAnalysis] = {}


def _loss(
    eps: float, terms: Float[np.ndarray, "results states"], deviations: Float[np.ndarray, " results"], power: int
) -> _Loss:
    """That of results with these `deviations`, if each is a sum of `terms` that are rounded to this `power`."""
    falls = np.clip(np.nan_to_num(terms.sum(axis=1) / deviations), 0, 1e100)
    error = eps * falls.max() ** power
    return _Loss(error, (error / _MOST_VARIANCE_ERROR) ** (2 / power), int(terms[falls.argmax()].argmax()))


@jax.jit
def _output_slopes(plant: Plant) -> tuple[Array, Array]:
    u = jnp.zeros(len(plant.inputs)) if plant.u0 is None else plant.u0
    return jax.jacfwd(lambda x: (plant.observe(x, u, jnp.zeros(())),) * 2, has_aux=True)(plant.x0)


def _biases(
    model: _Matrices, start: Float[np.ndarray, "states states"], error: Float[np.ndarray, " states"], rows: int
) -> Iterator[tuple[Float[np.ndarray, " states"], Float[np.ndarray, " states"]]]:
    """The filter's bias and standard deviation as the rows go by, if every step is wrong by `error`.

    It takes ever more rows as one, so a long log costs little more than a short one.
    """
    F, H, Q, R = model
    root, push, bias, done, stride = _square_root(start), np.diag(error), np.zeros_like(F), 0, 1
    while done < rows and np.abs(np.linalg.eigvals(F)).max() < 1e3:
        for _ in range(4):
            _, gain, root = _measurement_update(root, H, _square_root(R / stride))
            bias = bias - gain @ H @ bias
            yield np.linalg.norm(bias, axis=1), np.linalg.norm(root, axis=1)
            root, bias, done = _time_update(root, F, Q), F @ bias + push, done + stride
            if done >= rows:
                return
        F, Q, push, stride = F @ F, F @ Q @ F.T + Q, F @ push + push, 2 * stride


def _square_root(cov: Float[AnyArray, "size size"]) -> Float[np.ndarray, "size size"]:
    scale = np.sqrt(np.diag(np.asarray(cov, float)))
    unit = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(cov / np.outer(unit, unit))
    is_rounding = values < len(values) * np.finfo(float).eps * values.max()
    return scale[:, None] * vectors * np.sqrt(np.where(is_rounding, 0, values))


def _time_update(
    root: Float[np.ndarray, "states states"],
    F: Float[np.ndarray, "states states"],
    Q: Float[np.ndarray, "states states"],
) -> Float[np.ndarray, "states states"]:
    return np.linalg.qr(np.hstack([F @ root, _square_root(Q)]).T, "r").T


def _measurement_update(
    root: Float[np.ndarray, "states states"],
    H: Float[np.ndarray, "outputs states"],
    noise: Float[np.ndarray, "outputs outputs"],
) -> tuple[
    Float[np.ndarray, "outputs outputs"], Float[np.ndarray, "states outputs"], Float[np.ndarray, "states states"]
]:
    """The root of S, the gain, and the new root of P. In square roots, twice as wide a range of variances fits."""
    count = len(H)
    after = np.linalg.qr(np.block([[noise, H @ root], [np.zeros((len(root), count)), root]]).T, "r").T
    innovation_root = after[:count, :count]
    return innovation_root, np.linalg.solve(innovation_root.T, after[count:, :count].T).T, after[count:, count:]
