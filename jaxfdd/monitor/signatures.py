"""Fault signatures of the linearised plant, once its filter has settled. In NumPy: these are small, one-off sums.

After a step in a fault, the healthy filter's error e starts as that step and its whitened innovations have the mean

    ρ[k] = W H e[k]        e[k+1] = F (I - K H) e[k]

The Fisher information that n rows hold about e[0] is Σ ρᵀρ over them, with ρ taken for each unit vector e[0].
"""

import numpy as np
from jaxtyping import Float

from jaxfdd.model.analysis.observability import FaultModel, fault_model, observable_part
from jaxfdd.model.plant import Plant
from jaxfdd.model.variants.augment import append_faults

# 2⁴⁸ rows are longer than any log.
_MOST_DOUBLINGS = 48
# Process noise for an unstable plant, relative to the sensors' noise. Without any, its filter would never correct.
_LEAST_NOISE = 1e-12


class SettledFilter:
    """The steady Kalman filter of the healthy plant, and what its innovations tell of steps in the faults.

    Its error holds the observable part of the state, in units of the sensors' noise, and then the faults, in
    units of `sizes`.
    """

    def __init__(self, model: FaultModel, sizes: Float[np.ndarray, " faults"]) -> None:
        scale, seen = observable_part(model)
        into, back, noise = seen * scale, seen.T / scale[:, None], np.sqrt(np.diag(model.R))[:, None]
        self.size, faults = len(seen), len(sizes)
        F, B = np.eye(self.size) + into @ model.A @ back, into @ model.B * sizes
        C, D, R = model.C @ back / noise, model.D * sizes / noise, model.R / noise / noise.T
        cov = _settled_covariance(F, C, into @ model.Q @ into.T, R)
        S, H = C @ cov @ C.T + R, np.hstack([C, D])
        moved = np.hstack([F, B]) - F @ np.linalg.solve(S, C @ cov).T @ H
        self.innovation_std = np.sqrt(np.diag(S)) * noise[:, 0]
        self._observation = np.linalg.solve(np.linalg.cholesky(S), H)
        self._powers = [np.vstack([moved, np.eye(faults, self.size + faults, self.size)])]
        self._roots = {1: self._observation}
        # A step that came a row earlier has moved the state by this much already.
        self._head_start = B

    def signatures(self, rows: int) -> Float[np.ndarray, "ages outputs faults"]:
        """ρ for a step in each fault, by its age in rows."""
        observation, result = self._observation, []
        for _ in range(rows):
            result.append(observation[:, self.size :])
            observation = observation @ self._powers[0]
        return np.array(result)

    def late_signatures(self, doublings: int) -> Float[np.ndarray, "outputs faults"]:
        """ρ at the age of 2^`doublings` rows."""
        return (self._observation @ self._power(doublings))[:, self.size :]

    def size_traces(self, rows: int) -> Float[np.ndarray, "rank faults"]:
        """A column per fault, with the lengths and angles of the first `rows` rows of the signatures."""
        return self._root(rows)[:, self.size :]

    def onset_traces(self, rows: int) -> Float[np.ndarray, "rank faults"]:
        """Like `size_traces`, for the derivative of each signature with respect to its onset."""
        return self._root(rows)[:, : self.size] @ self._head_start

    def _power(self, doublings: int) -> Float[np.ndarray, "errors errors"]:
        while len(self._powers) <= doublings:
            self._powers.append(self._powers[-1] @ self._powers[-1])
        return self._powers[doublings]

    def _root(self, rows: int) -> Float[np.ndarray, "rank errors"]:
        """A square root of the information in `rows` rows, from about log₂ `rows` products."""
        if rows not in self._roots:
            doublings = (rows - 1).bit_length() - 1
            early, late = self._root(2**doublings), self._root(rows - 2**doublings) @ self._power(doublings)
            self._roots[rows] = np.linalg.qr(np.vstack([early, late]), mode="r")
        return self._roots[rows]


def _settled_covariance(
    F: Float[np.ndarray, "states states"],
    H: Float[np.ndarray, "outputs states"],
    Q: Float[np.ndarray, "states states"],
    R: Float[np.ndarray, "outputs outputs"],
) -> Float[np.ndarray, "states states"]:
    """The predicted covariance that solves the Riccati equation, by doubling (Anderson and Moore, 1979)."""
    identity = np.eye(len(F))
    unstable = np.abs(np.linalg.eigvals(F)).max(initial=0) > 1 + 1e-9
    carry, information, cov = F.T, H.T @ np.linalg.solve(R, H), Q + unstable * _LEAST_NOISE * identity
    for _ in range(_MOST_DOUBLINGS):
        kept = np.linalg.inv(identity + information @ cov)
        added = carry.T @ cov @ kept @ carry
        carry, information = carry @ kept @ carry, information + carry @ kept @ information @ carry.T
        cov = cov + (added + added.T) / 2
        if np.all(np.diag(added) <= 1e-13 * np.diag(cov)):
            break
    return cov


def declared_model(plant: Plant) -> tuple[FaultModel, Float[np.ndarray, " faults"]]:
    """The linear model with all the declared faults, and their typical sizes."""
    sizes = np.array([float(fault.size) for fault in plant.faults])
    return fault_model(append_faults(plant, plant.faults)), sizes


def step_signatures(plant: Plant, rows: int) -> Float[np.ndarray, "ages outputs faults"]:
    """The whitened innovations after a step of typical size in each fault, by its age in rows."""
    return model_signatures(*declared_model(plant), rows)


def model_signatures(
    model: FaultModel, sizes: Float[np.ndarray, " faults"], rows: int
) -> Float[np.ndarray, "ages outputs faults"]:
    """The same for steps of these `sizes`. NaN if the model is not finite, or has no settled filter."""
    unknown = np.full((rows, len(model.C), len(sizes)), np.nan)
    try:
        with np.errstate(all="ignore"):
            return SettledFilter(model, sizes).signatures(rows) if model.finite else unknown
    except np.linalg.LinAlgError:
        return unknown
