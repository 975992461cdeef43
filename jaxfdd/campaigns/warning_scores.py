"""Scoring a forecaster's warnings against the limits that a simulated run really crosses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfdd.campaigns import metrics
from jaxfdd.model.plant import Plant
from jaxfdd.numerics.arrays import Scalar
from jaxfdd.prognosis.forecaster import Outlook
from jaxfdd.prognosis.limits import beyond_limits, limits_of, watched_values
from jaxfdd.simulation.simulate import SimulatedRow


class Warnings(NamedTuple):
    """One run's record, with an entry per limit. A time is infinite if that never happened."""

    warning_time: Float[Array, "*runs limits"]
    crossing_time: Float[Array, "*runs limits"]
    earliest: Float[
        Array, "*runs limits"
    ]  # The first 90 % interval that lay wholly within the horizon, before the crossing.
    latest: Float[Array, "*runs limits"]


def no_warnings(plant: Plant) -> Warnings:
    """The record before the first row."""
    return Warnings(*[jnp.full(len(limits_of(plant)), np.inf, float)] * 4)


def note_warnings(record: Warnings, real: Plant, row: SimulatedRow, outlook: Outlook, level: Scalar) -> Warnings:
    """The record after a row of the simulated plant `real`. A probability above `level` is a warning."""
    beyond = beyond_limits(real, watched_values(real, row))
    crossing_time = jnp.where(beyond, jnp.minimum(record.crossing_time, row.t), record.crossing_time)
    fresh = jnp.isinf(record.latest) & jnp.isinf(crossing_time)
    return Warnings(
        jnp.where(outlook.probability > level, jnp.minimum(record.warning_time, row.t), record.warning_time),
        crossing_time,
        jnp.where(fresh, outlook.crossing_time[:, 0], record.earliest),
        jnp.where(fresh, outlook.crossing_time[:, 2], record.latest),
    )


def warning_statistics(record: Warnings, end: float, horizon: float, dt: float) -> dict[str, object]:
    """Statistics over the records, [runs, limits], of sound runs that stop at time `end`."""
    warning, crossing, earliest, latest = map(np.asarray, record)
    crossed = np.isfinite(crossing).any(axis=1)
    first = np.argmin(crossing, axis=1)[crossed]
    ahead = crossing[crossed, first] - warning[crossed, first]
    lead = np.maximum(ahead, 0)
    # A warning or an interval can be judged only if the run lasted long enough to show the outcome.
    false = (warning + horizon <= end) & np.isinf(crossing)
    judged = latest <= end
    covered = judged & (earliest - dt / 2 <= crossing) & (crossing <= latest + dt / 2)
    coverage, interval = metrics.rate(int(covered.sum()), int(judged.sum()))
    return {
        "crossed": int(crossed.sum()),
        "warned": int(np.sum(lead > 0)),
        "false_warnings": int(false.any(axis=1).sum()),
        "lead_time_median": metrics.delay_quantile(lead, 0.5),
        "lead_time_p05": metrics.delay_quantile(lead, 0.05),
        "coverage": coverage,
        "coverage_interval": interval,
    }
