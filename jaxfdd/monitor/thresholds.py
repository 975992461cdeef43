"""The threshold of the test for a change that gives a mean time between false alarms. Equation 16 of docs/theory.md.

On a healthy plant each hypothesis exceeds h with probability p = P(χ²₁ > 2h). Exceedances come in clusters, since
neighbouring rows, onsets and faults share their noise, and a cluster is one false alarm. So the rate is p times an
*effective number of tests* per row: the sum over hypotheses of E[1 / cluster size | this one exceeds] (Naiman and
Priebe, 2001). Drawing noise under that condition estimates it equally well for any h, however rare the alarms.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxfdd.model import checks
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.signatures import step_signatures

# Longer time scales add little, each about half as much as the one before, so they are extrapolated.
_SAMPLED_SCALES = 5
_DRAWS_PER_SCALE = 96
# Stands in for a fault whose signature is not known, because it vanishes at the operating point or is traced.
_TYPICAL_TESTS_PER_FAULT = 4.0


def change_threshold(plant: Plant, rows: float, slots: int) -> float:
    """The log-likelihood ratio that the healthy `plant` exceeds once in `rows` rows, on average."""

    def level(tests: float) -> float:
        return float(special.erfcinv(min(0.05, 1 / (rows * tests))) ** 2)

    typical = level(_TYPICAL_TESTS_PER_FAULT * len(plant.faults))
    if checks.under_transformation(plant):
        return typical
    sampled = min(slots - 1, _SAMPLED_SCALES)
    signatures = step_signatures(plant, 2 ** (sampled + 1))
    visible = np.isfinite(signatures).all(axis=(0, 1)) & signatures.any(axis=(0, 1))
    tests = _TYPICAL_TESTS_PER_FAULT * np.sum(~visible)
    if visible.any():
        per_scale = _effective_tests(signatures[..., visible], sampled, typical)
        tests += per_scale.sum() + (slots - 1 > sampled) * per_scale[-1]
    return level(max(1.0, tests))


def _effective_tests(
    signatures: Float[np.ndarray, "ages outputs faults"], scales: int, threshold: float
) -> Float[np.ndarray, " scales"]:
    """For each time scale, its share of the effective tests per row."""
    random, (longest, outputs, faults) = np.random.default_rng(0), signatures.shape
    signatures = signatures / np.abs(signatures).max(axis=(0, 1))
    norms = np.sqrt(np.cumsum(np.sum(signatures**2, axis=1), axis=0))
    onsets, shares = np.arange(longest + 2**scales), np.zeros(scales)
    for scale in range(scales):
        # Each draw plants one exceedance, in a hypothesis of this time scale that starts in the middle of the noise.
        noise = random.standard_normal((_DRAWS_PER_SCALE, len(onsets) + longest, outputs))
        ages = 2**scale - 1 + random.integers(2**scale, size=_DRAWS_PER_SCALE)
        kinds = np.arange(scale, scale + _DRAWS_PER_SCALE) % faults
        tails = -special.ndtri(random.uniform(size=_DRAWS_PER_SCALE) * special.ndtr(-np.sqrt(2 * threshold)))
        for draw, age, fault, tail in zip(noise, ages, kinds, tails, strict=True):
            if norms[age, fault] > 0:
                direction, rows = signatures[: age + 1, :, fault] / norms[age, fault], draw[longest : longest + age + 1]
                rows += (tail - np.sum(direction * rows)) * direction

        cluster, correlation = np.zeros(_DRAWS_PER_SCALE), np.zeros((_DRAWS_PER_SCALE, len(onsets), faults))
        for age in range(longest):
            correlation += noise[:, age : age + len(onsets)] @ signatures[age]
            exceeds = correlation**2 > 2 * threshold * norms[age] ** 2 * (1 - 1e-9)
            # Exceedances that have nothing to do with the planted one are other clusters.
            overlaps = (onsets + age >= longest)[None] & (onsets[None] <= longest + ages[:, None])
            cluster += np.sum(exceeds & overlaps[..., None], axis=(1, 2))
        shares[scale] = 2**scale * faults * np.mean((norms[ages, kinds] > 0) / np.maximum(cluster, 1))
    return shares
