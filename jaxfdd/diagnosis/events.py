"""Events: the monitor's rows, told as what happened and when."""

import dataclasses
from itertools import compress

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfdd.model.plant import Plant
from jaxfdd.monitor.finding import Finding

_LEAST_PROBABILITY_LISTED = 1e-4  # Far below any that could decide a name.
# An ended event is sized where it was sharpest, among the rows where its fault had this share of its top probability.
_NEARLY_AS_PROBABLE = 0.9


@dataclasses.dataclass(frozen=True)
class Event:
    """One fault, from its alarm to its end.

    Attributes:
        alarm_time: when the alarm was raised.
        onset_time: when the fault is estimated to have begun.
        end_time: when the monitor saw that it was over, or None if it lasts.
        fault: its name, or None while the candidates cannot be told apart or none of them fits.
        candidates: the probability of each fault that could be behind it, likeliest first. Empty if none fits.
        size: the likeliest candidate's magnitude: at the last row or, if it ended, when it was known best. None if
            none fits.
        size_std: the standard deviation of `size`.
        rate: its drift per unit of time.
        named_time: when it got its name.
        states: if no declared fault fits, the states that the change acts on, as far as that is known.
        outputs: the same for the outputs.
    """

    alarm_time: float
    onset_time: float
    end_time: float | None
    fault: str | None
    candidates: dict[str, float]
    size: float | None
    size_std: float | None
    rate: float | None
    named_time: float | None
    states: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


@dataclasses.dataclass
class _Span:
    """An event in row numbers."""

    alarm: int
    fault: int | None = None
    named: int | None = None
    end: int | None = None


def find_events(findings: Finding, t: ArrayLike, plant: Plant) -> list[Event]:
    """The events in a monitor's output, with the live estimates of their onsets and sizes.

    Args:
        findings: what `run` returned for a `Monitor`.
        t: the time of each row.
        plant: the monitor's plant.

    Returns:
        The events, in order of their alarms.
    """
    rows: Finding = jax.tree.map(np.asarray, findings)
    t = np.asarray(t, dtype=float)
    events, ends = [], dict[str | None, float]()
    for span in _spans(rows, t):
        event = _describe(span, rows, t, plant)
        # A fault that returns has begun anew, however the monitor has come to hold it.
        suspect = next(iter(event.candidates), None)
        onset = min(max(event.onset_time, ends.get(suspect, -np.inf)), event.alarm_time)
        events.append(dataclasses.replace(event, onset_time=onset))
        ends |= {} if event.end_time is None else {suspect: event.end_time}
    return events


def _spans(rows: Finding, t: Float[np.ndarray, " rows"]) -> list[_Span]:
    flags = np.column_stack([rows.named, rows.undecided])
    spans: list[_Span] = []
    named: dict[int, _Span] = {}
    unnamed: _Span | None = None
    for row in map(int, np.flatnonzero(np.diff(flags, axis=0, prepend=False).any(axis=1))):
        for fault in [fault for fault in named if not rows.named[row, fault]]:
            span = named.pop(fault)
            if not rows.retracted[row, fault]:
                span.end = row
            elif unnamed is None:
                span.fault, span.named, unnamed = None, None, span
            else:
                unnamed.alarm = min(unnamed.alarm, span.alarm)
                spans = [other for other in spans if other is not span]
        waiting = unnamed
        for fault in [fault for fault in map(int, np.flatnonzero(rows.named[row])) if fault not in named]:
            if unnamed is not None and not rows.undecided[row]:
                span, unnamed = unnamed, None
            else:
                # Beside an alarm that stays unnamed: a fault that was there by then shares its alarm time.
                together = waiting is not None and rows.onset[row, fault] <= t[waiting.alarm]
                span = _Span(waiting.alarm if waiting is not None and together else row)
                spans.append(span)
            span.fault, span.named, named[fault] = fault, row, span
        if unnamed is None and rows.undecided[row]:
            unnamed = _Span(row)
            spans.append(unnamed)
        elif unnamed is not None and not rows.undecided[row]:
            unnamed.end, unnamed = row, None
    return sorted(spans, key=lambda span: span.alarm)


def _describe(span: _Span, rows: Finding, t: Float[np.ndarray, " rows"], plant: Plant) -> Event:
    def time(row: int | None) -> float | None:
        return None if row is None else float(t[row])

    names = plant.fault_names
    during = slice(span.alarm if span.named is None else span.named, span.end)
    # Faults that have events of their own are no candidates for this one.
    probability = np.where(rows.named[during], 0, rows.probability[during])
    if span.fault is not None:
        probability[:, span.fault] = rows.probability[during, span.fault]
    fits = ~np.asarray(rows.unexplained[during]) | (span.fault is not None)
    if not (fits[-1] if span.end is None else fits.mean() > 0.5) or not probability.any():
        alarm, last = float(t[span.alarm]), during.start + max(np.flatnonzero(~fits), default=0)
        involved = np.split(rows.involved[last], [len(plant.states)])
        states, outputs = (tuple(compress(*pair)) for pair in zip((plant.states, plant.outputs), involved, strict=True))
        onset = min(float(rows.unexplained_onset[last]), alarm)
        return Event(alarm, onset, time(span.end), None, {}, None, None, None, None, states, outputs)

    best = span.fault
    if best is None:
        best = int(np.argmax(probability[-1] if span.end is None else probability.sum(axis=0)))
    at = len(probability) - 1
    if span.end is not None:
        likely = probability[:, best] >= _NEARLY_AS_PROBABLE * probability[:, best].max()
        sharpness = np.abs(rows.size[during, best]) / np.maximum(rows.size_std[during, best], np.finfo(np.float32).tiny)
        at = int(np.argmax(np.where(likely, sharpness, -1)))
    row = during.start + at
    # Two faults can both be probable; as explanations of one event they share a total of one.
    shares = probability[at] / max(1.0, probability[at].sum())
    listed = [i for i in np.argsort(-shares) if shares[i] >= _LEAST_PROBABILITY_LISTED]
    return Event(
        alarm_time=float(t[span.alarm]),
        onset_time=min(float(rows.onset[row, best]), float(t[span.alarm])),
        end_time=time(span.end),
        fault=None if span.fault is None else names[span.fault],
        candidates={names[i]: float(shares[i]) for i in listed},
        size=float(rows.size[row, best]),
        size_std=float(rows.size_std[row, best]),
        rate=float(rows.rate[row, best]),
        named_time=time(span.named),
    )
