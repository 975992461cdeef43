"""Timing contenders against each other on a machine whose speed wanders."""

import statistics
import time

import jax
import numpy as np

# Shorter turns than this are repeated, so that the clock and the scheduler do not decide them.
_SHORTEST_TURN = 0.1


def timed(function, calls=1):
    start = time.perf_counter()
    for _ in range(calls):
        answer = jax.block_until_ready(function())
    return (time.perf_counter() - start) / calls, answer


def race(contenders, steps, turns, tolerance=None):
    """For each contender: ns per step, seconds of compiling, and its time over that of the first, within a turn.

    Args:
        contenders: functions by name.
        steps: how much work a call does: a number, or one for each name.
        tolerance: how far the answers may differ from the first's. None if the contenders do different work.
    """
    steps = steps if isinstance(steps, dict) else dict.fromkeys(contenders, steps)
    first = {name: timed(function) for name, function in contenders.items()}
    leader = next(iter(contenders))
    for name, (_, answer) in first.items():
        if tolerance is not None and not np.all(np.abs(np.asarray(answer) - np.asarray(first[leader][1])) <= tolerance):
            raise SystemExit(f"{name} and {leader} disagree, so nothing was timed:\n{answer}\n{first[leader][1]}")

    calls, seconds = dict.fromkeys(contenders, 1), {name: [] for name in contenders}
    for _ in range(turns):
        for name, function in contenders.items():
            taken = timed(function, calls[name])[0]
            if calls[name] == 1 and taken < _SHORTEST_TURN:
                calls[name] = int(_SHORTEST_TURN / taken) + 1
                taken = timed(function, calls[name])[0]
            seconds[name].append(taken)

    def summary(name):
        ratios = [a / steps[name] * steps[leader] / b for a, b in zip(seconds[name], seconds[leader], strict=True)]
        median = statistics.median(seconds[name])
        return {
            "ns_per_step": round(1e9 * median / steps[name]),
            "compile_s": round(max(first[name][0] - median, 0), 1),
            "ratio": round(statistics.median(ratios), 2),
            "ratio_range": [round(min(ratios), 2), round(max(ratios), 2)],
        }

    return {name: summary(name) for name in contenders}
