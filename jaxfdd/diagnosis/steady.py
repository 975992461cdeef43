"""Fault signatures of the linearised plant, once its filter has settled. In NumPy: these are small, one-off sums."""

import jax
import numpy as np

from jaxfdd.model.augment import append_faults
from jaxfdd.model.linearise import Linear, linearise
from jaxfdd.model.plant import Plant

_SETTLING_ROWS = 2000


def fault_model(plant: Plant) -> Linear:
    """The linear model at the operating point, in float64, with each fault appended in units of its typical size."""
    model = jax.jit(linearise)(append_faults(plant, plant.faults))
    F, H, Q, R = (np.asarray(part, dtype=np.float64) for part in model)
    units = np.array([1.0] * len(plant.states) + [float(fault.size) for fault in plant.faults])
    return Linear(F * units / units[:, None], H * units, Q, R)  # type: ignore[arg-type]


def step_signatures(plant: Plant, rows: int) -> np.ndarray:
    """The whitened innovations after a step of typical size in each fault: [age in rows, outputs, faults]."""
    F, H, Q, R = map(np.asarray, fault_model(plant))
    physical = len(plant.states)
    cov = np.pad(np.asarray(plant.P0, dtype=np.float64), (0, len(plant.faults)))
    error, signatures = np.eye(len(F), len(plant.faults), -physical), []
    with np.errstate(all="ignore"):
        for _ in range(_SETTLING_ROWS):
            gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
            kept = np.eye(len(F)) - gain @ H
            cov, last = F @ (kept @ cov @ kept.T + gain @ R @ gain.T) @ F.T + Q, cov
            if not np.isfinite(cov).all() or np.allclose(cov, last, rtol=1e-6, atol=0):
                break
        try:
            root = np.linalg.cholesky(H @ last @ H.T + R)
        except np.linalg.LinAlgError:
            return np.full((rows, len(R), len(plant.faults)), np.nan)
        for _ in range(rows):
            signatures.append(np.linalg.solve(root, H @ error))
            error = F @ kept @ error
    return np.array(signatures)
