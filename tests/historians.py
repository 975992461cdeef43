"""A lag under random steps, and what historians make of its readings."""

import numpy as np

import jaxfdd as fdd

NOISE = 0.01
ONSET = 1200
FAULTS = ("sensor:y", "actuator:u", "stuck:y")


def _lag(x, u, p, t):
    return 0.95 * x + 0.05 * u


def _level(x, u, p, t):
    return x


def lag():
    faults = (fdd.SensorFault("y", 0.15), fdd.ActuatorFault("u", 0.3), fdd.SensorFault("y", kind="stuck"))
    return fdd.Plant(
        states=["y"], outputs=["y"], inputs=["u"], dt=1.0, x0=[0.0], P0=1.0, Q=1e-7, R=NOISE**2,
        transition=_lag, measure=_level, faults=faults,
    )  # fmt: skip


def readings(seed, fault=None, rows=2000, hold=50):
    """The command and every reading. A fault has its declared size."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]
    is_faulty = np.arange(rows) >= ONSET
    acting = u + 0.3 * is_faulty * (fault == "actuator:u")
    x = np.zeros(rows)
    for row in range(1, rows):
        x[row] = 0.95 * x[row - 1] + 0.05 * acting[row - 1] + 1e-7**0.5 * rng.normal()
    y = x + NOISE * rng.normal(size=rows) + 0.15 * is_faulty * (fault == "sensor:y")
    return u, np.where(is_faulty, y[min(ONSET, rows - 1)], y) if fault == "stuck:y" else y


def repeated(y, stored):
    return y[stored[np.searchsorted(stored, np.arange(len(y)), side="right") - 1]]


def interpolated(y, stored):
    return np.interp(np.arange(len(y)), stored, y[stored])


def every(y, rows):
    return np.arange(0, len(y), rows)


def at_random(y, shortest, longest):
    stored = np.r_[0, np.cumsum(np.random.default_rng(len(y)).integers(shortest, longest + 1, len(y)))]
    return stored[stored < len(y)]


def beyond(y, band, longest=np.inf, share=0.0):
    """The rows that a deadband stores."""
    stored = [0]
    for row in range(1, len(y)):
        last = stored[-1]
        if abs(y[row] - y[last]) >= max(band, share * abs(y[last])) or row - last >= longest:
            stored.append(row)
    return np.array(stored)


def swinging_door(y, deviation):
    """The rows that leave no other further than `deviation` from the line between them (Bristol, 1990)."""
    stored = [0]
    for row in range(2, len(y)):
        since = y[stored[-1] : row + 1]
        if np.abs(since - np.linspace(since[0], since[-1], len(since))).max() > deviation:
            stored.append(row - 1)
    return np.array([*stored, len(y) - 1])


HISTORIANS = {
    "every reading": lambda y: y,
    "every reading, rounded to its noise": lambda y: y.round(2),
    "repeated for 2 rows": lambda y: repeated(y, every(y, 2)),
    "repeated for 10 rows": lambda y: repeated(y, every(y, 10)),
    "repeated for 10 rows, rounded": lambda y: repeated(y, every(y, 10)).round(2),
    "repeated for 60 rows": lambda y: repeated(y, every(y, 60)),
    "repeated for 1 to 12 rows": lambda y: repeated(y, at_random(y, 1, 12)),
    "lines over 3 rows": lambda y: interpolated(y, every(y, 3)),
    "lines over 20 rows": lambda y: interpolated(y, every(y, 20)),
    "lines over 20 rows, 3 decimals": lambda y: interpolated(y, every(y, 20)).round(3),
    "lines over 5 to 30 rows, float32": lambda y: interpolated(y, at_random(y, 5, 30)).astype("f4").astype(float),
    "swinging door of 4 deviations": lambda y: interpolated(y, swinging_door(y, 4 * NOISE)),
    "deadband of 1 deviation": lambda y: repeated(y, beyond(y, NOISE)),
    "deadband of 5 deviations": lambda y: repeated(y, beyond(y, 5 * NOISE)),
    "the same, rounded, stored every 30 rows too": lambda y: repeated(y, beyond(y, 5 * NOISE, 30)).round(2),
    "deadband of 10 % of the value": lambda y: repeated(y, beyond(y, 2 * NOISE, share=0.1)),
}
