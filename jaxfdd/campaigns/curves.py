"""Delay against false alarms: a block's campaign at other thresholds, on the same runs and compiled program."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

from jaxfdd.campaigns.blocks import with_threshold
from jaxfdd.campaigns.planning import Planned
from jaxfdd.campaigns.results import Campaign

_MOST_POINTS = 8  # Each costs as much as the campaign itself.
_MOST_STEPS_DOWN = 4  # Dead zones can keep a monitor quiet at any threshold.
_NOISY = 0.9  # With false alarms in this share of the healthy runs, no lower threshold is of interest.
_CLOSE = 1.5  # Two points whose times between false alarms are within this factor need none between them.


def at_threshold(plan: Planned, threshold: float) -> Planned:
    """`plan`, with another threshold in its block."""
    block = with_threshold(plan.design.cases[0].block, threshold)
    cases = [dataclasses.replace(case, block=block) for case in plan.design.cases]
    return Planned(
        plan.design._replace(cases=cases),
        plan.setup._replace(threshold=threshold),
        with_threshold(plan.block, threshold),
    )


def curve(
    own: float, result: Campaign, measure: Callable[[float], Campaign], thresholds: Sequence[float] | None
) -> dict[float, Campaign]:
    """Campaigns by rising threshold. `result` is that at the block's `own`, and the others are chosen if not given."""
    points = {own: result}
    for threshold in thresholds or ():
        points[threshold] = points[threshold] if threshold in points else measure(threshold)
    while thresholds is None and len(points) < _MOST_POINTS and (chosen := _next_threshold(own, points)) is not None:
        points[chosen] = measure(chosen)
    return dict(sorted(points.items()))


def _next_threshold(own: float, points: dict[float, Campaign]) -> float | None:
    """Go down until most healthy runs alarm, then up until none does, then fill the widest gap."""
    healthy = {threshold: points[threshold].to_dict()["healthy"] for threshold in sorted(points)}
    if any(case["false_alarm_rate"] is None for case in healthy.values()):  # Every healthy run failed.
        return None
    lowest, highest = min(healthy), max(healthy)
    # A positive threshold may have to stay so, and has a scale. One of log odds may have neither.
    if healthy[lowest]["false_alarm_rate"] < _NOISY and sum(tried < own for tried in healthy) < _MOST_STEPS_DOWN:
        return lowest / 2 if own > 0 else lowest - max(1, own - lowest)
    if healthy[highest]["false_alarms"]:
        return 2 * highest if own > 0 else highest + max(1, highest - own)
    # Where no run alarmed, the gap is to about the longest time that these runs could have shown.
    times = {key: case["false_alarm_time"] or 4 * case["false_alarm_time_interval"][0] for key, case in healthy.items()}
    gaps = {(low + high) / 2: math.log(times[high] / times[low]) for low, high in itertools.pairwise(times)}
    widest = max(gaps, key=gaps.__getitem__, default=None)
    return widest if widest is not None and gaps[widest] > math.log(_CLOSE) else None
