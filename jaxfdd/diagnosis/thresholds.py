"""The alarm threshold that gives a mean time between false alarms."""

from scipy import special


def signature_threshold(rows: float, faults: int, outputs: int, slots: int) -> float:
    """The log-likelihood ratio that a healthy plant exceeds about once in `rows` rows."""
    tests = 3.0 * min(faults, outputs)
    return float(special.erfcinv(min(0.01, 1 / (rows * tests))) ** 2)
