"""The threshold of the signature test that gives a mean time between false alarms.

On a healthy plant each hypothesis exceeds h with probability p = P(χ²₁ > 2h). Exceedances come in clusters, since
neighbouring rows, onsets and faults share their noise, and a cluster is one false alarm. So the rate is p times an
*effective number of tests* per row: the sum over hypotheses of E[1 / cluster size | this one exceeds] (Naiman and
Priebe, 2001). Drawing noise under that condition estimates it equally well for any h, however rare the alarms.
"""

import numpy as np
from scipy import special

from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.signatures import slot_periods
from jaxfdd.monitor.steady import step_signatures

# Older slots add little, each about half as much as the one before, so they are extrapolated.
_SAMPLED_SLOTS = 7
_DRAWS_PER_SLOT = 96
# Stands in for a fault whose signature is not known, because it vanishes at the operating point or is traced.
_TYPICAL_TESTS_PER_FAULT = 3.0


def signature_threshold(plant: Plant, rows: float, slots: int) -> float:
    """The log-likelihood ratio that the healthy `plant` exceeds once in `rows` rows, on average."""

    def level(tests: float) -> float:
        return float(special.erfcinv(min(0.05, 1 / (rows * tests))) ** 2)

    typical = level(_TYPICAL_TESTS_PER_FAULT * len(plant.faults))
    if checks.under_transformation(plant):
        return typical
    sampled = min(slots, _SAMPLED_SLOTS)
    signatures = step_signatures(plant, 2**sampled)
    visible = np.isfinite(signatures).all(axis=(0, 1)) & signatures.any(axis=(0, 1))
    tests = _TYPICAL_TESTS_PER_FAULT * np.sum(~visible)
    if visible.any():
        per_slot = _effective_tests(signatures[..., visible], sampled, typical)
        tests += per_slot.sum() + (slots > sampled) * per_slot[-1]
    return level(max(1.0, tests))


def _effective_tests(signatures: np.ndarray, slots: int, threshold: float) -> np.ndarray:
    """For each slot, its share of the effective tests per row. `signatures` is [age, outputs, faults]."""
    random, (longest, outputs, faults) = np.random.default_rng(0), signatures.shape
    signatures = signatures / np.abs(signatures).max(axis=(0, 1))
    norms = np.sqrt(np.cumsum(np.sum(signatures**2, axis=1), axis=0))
    offsets, cycles = slot_periods(slots + 1)
    shares = np.zeros(slots)
    for slot in range(slots):
        # Each draw plants one exceedance, in a hypothesis of this slot that starts in the middle of the noise.
        noise = random.standard_normal((_DRAWS_PER_SLOT, 4 * longest, outputs))
        ages = random.integers(cycles[slot], size=_DRAWS_PER_SLOT)
        kinds = np.arange(slot, slot + _DRAWS_PER_SLOT) % faults
        tails = -special.ndtri(random.uniform(size=_DRAWS_PER_SLOT) * special.ndtr(-np.sqrt(2 * threshold)))
        starts = longest + offsets[slot] + cycles[slot] * random.integers(longest // cycles[slot], size=len(ages))
        for draw, start, age, fault, tail in zip(noise, starts, ages, kinds, tails, strict=True):
            if norms[age, fault] > 0:
                direction, rows = signatures[: age + 1, :, fault] / norms[age, fault], draw[start : start + age + 1]
                rows += (tail - np.sum(direction * rows)) * direction

        cluster = np.zeros(_DRAWS_PER_SLOT)
        for offset, cycle in zip(offsets[:slots], cycles[:slots], strict=True):
            lives = noise[:, offset : offset + 3 * longest].reshape(_DRAWS_PER_SLOT, -1, cycle, outputs)
            matches = np.cumsum(np.einsum("dlao,aof->dlaf", lives, signatures[:cycle], optimize=True), axis=2)
            exceeds = matches**2 > 2 * threshold * norms[:cycle] ** 2 * (1 - 1e-9)
            # Exceedances that have nothing to do with the planted one are other clusters.
            row = offset + np.arange(3 * longest).reshape(-1, cycle)
            overlaps = (row >= starts[:, None, None]) & (row[:, :1] <= (starts + ages)[:, None, None])
            cluster += np.sum(exceeds & overlaps[..., None], axis=(1, 2, 3))
        shares[slot] = faults * np.mean((norms[ages, kinds] > 0) / np.maximum(cluster, 1))
    return shares
