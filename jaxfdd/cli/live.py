"""`jaxfdd diagnose PLANT -`: rows from standard input, events to standard output as they happen."""

import collections
import contextlib
import contextvars
import dataclasses
import io
import json
import signal
import statistics
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxfdd.cli.answers import describe_baseline, describe_normal, describe_repair
from jaxfdd.diagnosis.events import Event
from jaxfdd.diagnosis.live import News, Outage, Watch
from jaxfdd.diagnosis.silence import Pulse
from jaxfdd.diagnosis.wording import describe_event
from jaxfdd.display import counted, printable
from jaxfdd.errors import InputError, Status
from jaxfdd.io.live.bookmark import Bookmark
from jaxfdd.io.live.inbox import REPAIRED, Answer, Inbox, Message
from jaxfdd.io.live.state_file import Progress, StateFile
from jaxfdd.io.stream import LiveRow, read_rows
from jaxfdd.model.arguments.times import SECONDS
from jaxfdd.model.logs.calendars import StreamCalendar
from jaxfdd.model.wording import described, far_outside
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.prognosis.forecast import as_crossings
from jaxfdd.prognosis.forecaster import Forecaster
from jaxfdd.prognosis.results import describe_crossing

# These are in seconds on this computer's clock. No row shows that the rows have stopped.
SAVE_EVERY, LEAST_STALL = 1.0, 60.0
_STALLED_ROWS, _STALLED_WAITS = 20, 3
# So many answers are kept for those who wait for them.
_ANSWERS_KEPT = 8


def watch_standard_input(
    block: Monitor | Forecaster, reading: dict[str, Any], as_json: bool, state: Path | None
) -> None:
    """Print a line whenever something changes, and the open events at the end."""
    if sys.stdin is None:
        raise InputError("Standard input is closed. Pipe a log into the command, or name a file in place of -.")
    session = _Session(block, as_json, None if state is None else StateFile(state, block, reading))
    # read1 returns what has arrived, without waiting for more.
    chunks = iter(cast(io.BufferedReader, sys.stdin.buffer).read1, b"")
    try:
        session.take_messages()
        with _meanwhile(session.keep_up):
            for row in read_rows(chunks, block.plant, **reading, bookmark=session.bookmark):
                session.take(row)
    except KeyboardInterrupt:  # The usual end of a watch.
        session.sum_up()
        raise
    except InputError:
        if session.progress.memory.rows:
            session.sum_up()
        raise
    session.sum_up()


@contextlib.contextmanager
def _meanwhile(work: Callable[[], None]) -> Iterator[None]:
    """Do `work` at regular intervals, even while the command waits for input."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(SAVE_EVERY):
            with contextlib.suppress(BrokenPipeError):  # The next event will meet that too, and end the command.
                work()

    # The context holds the choice of engine.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """A first Ctrl-C takes effect at the end of this context. A second does at once, in case the output is blocked."""
    usual, struck = signal.getsignal(signal.SIGINT), threading.Event()
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(*_: object) -> None:
        struck.set()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if struck.is_set():
        signal.raise_signal(signal.SIGINT)


class _Session:
    """A watch that tells what happens. `progress` is always that after a whole row, wherever Ctrl-C strikes."""

    def __init__(self, block: Monitor | Forecaster, as_json: bool, file: StateFile | None) -> None:
        self._block, self._plant, self._as_json, self._file = block, block.plant, as_json, file
        saved, outputs = None if file is None else file.load(), len(block.plant.outputs)
        self._watch = Watch(block, None if saved is None else saved.memory)
        saved = saved or Progress(self._watch.memory(), Bookmark(), None, [Pulse()] * outputs, [0] * outputs, False)
        self.progress = self._saved = saved._replace(memory=self._watch.memory())
        self.bookmark = saved.bookmark.copy()
        self._inbox = None if file is None else Inbox(file.path)
        self._lock, self._told, self._failing = threading.RLock(), False, False
        self._heard, self._begun, self._doubted = time.monotonic(), False, False
        self._waits = collections.deque([0.0], maxlen=5)
        self._calendar = StreamCalendar(self._plant)
        self._calendar.note(saved.bookmark.t, saved.stamp)
        if file is not None and saved.memory.rows:
            events = [event.fault or "an alarm without a name" for event in self._open_events()]
            silent = [name for name, pulse in zip(self._plant.outputs, saved.pulses, strict=True) if pulse.silent]
            print(
                printable(
                    f"Going on from {file.path}, after {counted(saved.memory.rows, 'row')} up to "
                    f"{self._when(saved.bookmark.t, saved.stamp)}. Open: {', '.join(events) or 'nothing'}."
                    + f" Silent: {', '.join(silent)}."
                    * bool(silent)
                ),
                file=sys.stderr,
            )
        if saved.memory.baseline:
            print(describe_baseline(self._plant, saved.memory.baseline), file=sys.stderr)
        if (outage := saved.memory.outage) is not None:
            print(f"The model has been failing since {self._calendar.moment(outage.since)}.", file=sys.stderr)

    def take(self, row: LiveRow) -> None:
        """Tell what one row changes. What has been told is saved at once, so that a restart does not repeat it."""
        with self._lock:
            if self._begun and (wait := time.monotonic() - self._heard) > SAVE_EVERY:
                self._waits.append(wait)
            self.take_messages()
            changes = self._watch.take(row.y, row.u, row.t)
            # Or an event could be told, and yet be missing from the summary and the saved state.
            with _ctrl_c_put_off():
                self._tell_and_keep(row, changes)
            self._heard, self._begun = time.monotonic(), True

    def _tell_and_keep(self, row: LiveRow, changes: list[News]) -> None:
        last, self._told = self.progress, False
        self._calendar.note(row.t, row.stamp)
        if jump := self.bookmark.jump:
            size = f"{self._calendar.figure(abs(jump))} {self._plant.time_unit}"
            way = "back" if jump < 0 else "forward"
            text = f"The clock was set {way} by about {size}. The watch goes on, and t keeps counting."
            self._tell("clock", row.t, row.stamp, {"jump": jump}, text)
        pulses = [pulse.after(row.t, y, self._plant.dt) for pulse, y in zip(last.pulses, row.y, strict=True)]
        self._tell_pulses(last.pulses, pulses, row.t, row.stamp)
        self._tell_extrapolation(last.memory.extrapolating, self._watch.extrapolating, row)
        self._tell_outage(last.memory.outage, self._watch.outage, row)
        for change, event in changes:
            self._tell_event(change, row.t, row.stamp, event)
        missing = (last.missing + np.isnan(row.y)).tolist()
        warning = self._tell_outlook(row, last.warning)
        memory = self._watch.memory()
        self.progress = Progress(memory, self.bookmark.copy(), row.stamp, pulses, missing, warning, last.answers)
        if self._told:
            self._save()

    def take_messages(self) -> None:
        """Act on those that `jaxfdd tell` has left, in their order."""
        if self._inbox is None or not (in_inbox := self._inbox.names()):
            return
        for name, message in self._inbox.waiting({answer.name for answer in self.progress.answers}):
            # If a kill makes the next watch take this message, it does so after the same row.
            self._save()
            with _ctrl_c_put_off():
                answer = self._answer(name, message)
                earlier = self.progress.answers
                in_inbox = self._inbox.names()
                kept = [old for old in earlier if old.name in in_inbox or old in earlier[-_ANSWERS_KEPT:]]
                self.progress = self.progress._replace(memory=self._watch.memory(), answers=(*kept, answer))
                self._save()
        # A message stays for as long as a restart would need it, as while the disk is full.
        for answer in self._saved.answers:
            if answer.name in in_inbox:
                self._inbox.remove(answer.name)

    def _answer(self, name: str, message: Message) -> Answer:
        """Do what `message` asks, and tell that."""
        t = self.progress.bookmark.t
        stamp = self.progress.stamp
        act = self._watch.repair if message.says == REPAIRED else self._watch.accept
        try:
            ended = act(message.faults)
        except InputError as error:
            text = printable(f"{error} The watch goes on as it was.")
            self._tell("refused", t, stamp, {"says": message.says, "faults": message.faults, "cause": str(error)}, text)
            return Answer(name, text, refused=True)
        fields: dict[str, object] = {"faults": message.faults}
        if message.says == REPAIRED:
            text = describe_repair(self._plant, message.faults, ended, self._watch.open_events())
        else:
            fields["baseline"] = dict(self._watch.baseline)
            text = describe_normal(self._plant, self._watch.baseline, ended, self._watch.open_events())
        self._tell(message.says, t, stamp, fields, text)
        for event in ended:
            self._tell_event("ended", t, stamp, dataclasses.replace(event, end_time=t))
        return Answer(name, text, refused=False)

    def keep_up(self) -> None:
        """Take any messages, save the latest progress, and tell if no row has come for long."""
        with self._lock:
            self.take_messages()
            last, waited = self.progress, time.monotonic() - self._heard
            usual = _STALLED_ROWS * self._plant.dt * SECONDS[self._plant.time_unit]
            if waited > max(LEAST_STALL, usual, _STALLED_WAITS * statistics.median_low(self._waits)):
                if self._begun:
                    pulses = [pulse._replace(silent=True) for pulse in last.pulses]
                    cause = f" No row has come for {waited:.0f} s."
                    self._tell_pulses(last.pulses, pulses, last.bookmark.t, last.stamp, cause)
                    self.progress = last if pulses == last.pulses else last._replace(pulses=pulses)
                elif not self._doubted:
                    self._doubted = True
                    warnings.warn(f"No new row has come in {waited:.0f} s, so nothing is watched yet.", stacklevel=1)
            self._save()

    def sum_up(self) -> None:
        """Save, and tell the open events and the counts."""
        last = self.progress
        self._save()
        for event in self._open_events():
            self._tell_event("open", last.bookmark.t, last.stamp, event)
        counts = zip(self._plant.outputs, last.missing, strict=True)
        gaps = ", ".join(f"{count:,} of {name}" for name, count in counts if count)
        summary = f"Read {counted(last.memory.rows, 'row')}."
        if gaps:
            summary += f" Missing values: {gaps}."
        if last.memory.failures:
            summary += f" The model failed at {counted(last.memory.failures, 'row')}."
        print(summary, file=sys.stderr)

    def _open_events(self) -> list[Event]:
        return Watch(self._block, self.progress.memory).open_events()

    def _save(self) -> None:
        if self._file is None or self._saved is self.progress:
            return
        try:
            self._file.save(self.progress)
        except (OSError, InputError) as error:  # A full disk is no reason to stop watching.
            if not self._failing:
                warnings.warn(
                    f"The state cannot be saved ({error}). The watch goes on, and keeps trying.", stacklevel=1
                )
            self._failing = True
        else:
            self._saved, self._failing = self.progress, False

    def _tell_outlook(self, row: LiveRow, warned: bool) -> bool:
        # A fresh start forgets the forecast, and would give the same warning again each time.
        if warned and self._watch.outage is not None:
            return True
        if (outlook := self._watch.outlook) is None:
            return False
        if outlook.warning and not warned:
            crossings = as_crossings(self._plant, outlook.probability, outlook.crossing_time)
            likeliest = crossings[int(np.argmax(np.nan_to_num(outlook.probability)))]
            text = describe_crossing(likeliest, self._plant, self._calendar)
            self._tell("warning", row.t, row.stamp, dataclasses.asdict(likeliest), text)
        return bool(outlook.warning)

    def _tell_extrapolation(self, old: Mapping[str, int], new: Mapping[str, int], row: LiveRow) -> None:
        for name, value in zip(self._plant.inputs, map(float, row.u), strict=True):
            if (name in old) == (name in new):
                continue
            assert self._plant.levels is not None
            fields = {"input": name, "value": value, "range": self._plant.levels.ranges[name].tolist()}
            text = f"{name} has stayed near the range of the tuning's logs for a while."
            if name in new:
                text = f"{far_outside(self._plant, name, value)}. A change that comes with that gets no name."
            self._tell("outside" if name in new else "inside", row.t, row.stamp, fields, printable(text))

    def _tell_outage(self, old: Outage | None, new: Outage | None, row: LiveRow) -> None:
        if old is None and new is not None:
            status = Status(new.status)
            text = f"The monitor broke down: {status.advice}. Its estimates begin anew, and open events are kept."
            self._tell("failed", row.t, row.stamp, {"status": status.name, "cause": status.advice}, text)
        if old is not None and new is None:
            when = self._calendar.moment(old.since)
            text = f"The monitor runs soundly again. It failed at {counted(old.failures, 'row')} since {when}."
            self._tell("resumed", row.t, row.stamp, {"since": old.since, "failures": old.failures}, text)

    def _tell_pulses(self, old: list[Pulse], new: list[Pulse], t: float, stamp: str | None, cause: str = "") -> None:
        for name, before, now in zip(self._plant.outputs, old, new, strict=True):
            if before.silent == now.silent:
                continue
            since = t if before.last is None else before.last
            when = self._calendar.moment(since)
            text = f"{name} has readings again, for the first time since {when}."
            if now.silent:
                text = f"{name} has had no reading since {when}, so its faults cannot be seen.{cause}"
            self._tell("silent" if now.silent else "back", t, stamp, {"output": name, "since": since}, printable(text))

    def _tell_event(self, change: str, t: float, stamp: str | None, event: Event) -> None:
        if change == "withdrawn" and event.fault is not None:
            # After a restart, the plant may no longer declare the fault.
            name = described(self._plant, event.fault) if event.fault in self._plant.fault_names else event.fault
            text = printable(f"{name} no longer explains the rows.")
        else:
            text = describe_event(event, self._plant, self._calendar)
        self._tell(change, t, stamp, dataclasses.asdict(event), text)

    def _tell(self, change: str, t: float, stamp: str | None, fields: dict[str, object], text: str) -> None:
        line = {"change": change, "time": t, "stamp": stamp, **fields}
        print(json.dumps(line) if self._as_json else f"[{self._when(t, stamp)}] {change}: {text}", flush=True)
        self._told = True

    def _when(self, t: float, stamp: str | None) -> str:
        time = f"t = {self._calendar.figure(t)}"
        return time if stamp is None else f"{printable(stamp)}, {time}"
