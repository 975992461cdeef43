"""The live watch of `jaxfdd diagnose PLANT -`, for a program that has its rows from elsewhere."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from jaxfdd.diagnosis.events import Event
from jaxfdd.errors import InputError, RunError
from jaxfdd.io.live.inbox import NORMAL, REPAIRED, Message
from jaxfdd.io.reading.devices import Where
from jaxfdd.io.reading.matching import Columns
from jaxfdd.io.reading.signals import Missing
from jaxfdd.io.watch.changes import Change
from jaxfdd.io.watch.session import Session
from jaxfdd.model.arguments.forms import Duration
from jaxfdd.model.plant import Plant
from jaxfdd.monitor.monitor import Monitor, as_monitor
from jaxfdd.prognosis.forecaster import Forecaster


class Watch:
    """Watches a plant row by row, as `jaxfdd diagnose PLANT -` does, and tells what changes.

    A change is a dict with the keys of the command's JSON line, and with its line of text under "text". Each method
    returns the changes since the last call. Any thread may call it; calls take turns.

    Use it in a `with` block. A thread then saves the state every second, takes the messages of `jaxfdd tell`, and
    notices when the rows stop. An error other than a refused `repaired` or `normal` stops the watch.

    Args:
        plant: a plant, whose default monitor is used, or a `Monitor` or a `Forecaster`.
        horizon: how far ahead to warn of a limit, in time.
        state: a file in which the watch is saved, and from which it goes on. The command can take it over.
        on_change: is called with each change at once, before it is saved, on whichever thread has found it.
        columns: the key, or tag, of any signal that is not simply its name; also of "time", "tag" and "value".
        where: the records to read, such as `{"device": "A"}`.
        decimal: the decimal sign of numbers that come as text.
        missing: further values that mean "not measured", such as -9999.
        time_unit: what a numeric time counts in. See `read_log`.
        timezone: the zone of stamps that have none.
        day_first: whether 01/02/2026 is in February.

    Examples:
        A level that should stay at 1 m, and a sensor that reads 0.2 m too much from row 30:

        >>> tank = fdd.Plant(
        ...     states=["level"], outputs=["level"], dt=1.0, x0=[1.0], P0=1e-4, Q=1e-8, R=1e-4,
        ...     transition=lambda x, u, p, t: x, measure=lambda x, u, p, t: x,
        ...     faults=[fdd.SensorFault("level", 0.2)],
        ... )
        >>> with fdd.Watch(tank) as watch:
        ...     for t in range(60):
        ...         changes = watch.take({"time": t, "level": 1 + 0.2 * (t >= 30)})
        >>> [event.fault for event in watch.events]
        ['sensor:level']
    """

    def __init__(
        self,
        plant: Plant | Monitor | Forecaster,
        *,
        horizon: Duration | None = None,
        state: str | os.PathLike[str] | None = None,
        on_change: Callable[[Change], object] | None = None,
        columns: Columns | None = None,
        where: Where | None = None,
        decimal: str | None = None,
        missing: Missing = (),
        time_unit: str | None = None,
        timezone: str | None = None,
        day_first: bool | None = None,
    ) -> None:
        if not isinstance(state, str | os.PathLike | None):
            raise InputError(f"state must be the path of a file, not {state!r:.80}.")
        if on_change is not None and not callable(on_change):
            raise InputError(f"on_change must be a function that takes a change, not {on_change!r:.80}.")
        reading = {
            **_as_the_command_has_them(columns, where),
            "decimal": decimal,
            "missing": missing,
            "time_unit": time_unit,
            "timezone": timezone,
            "day_first": day_first,
        }
        path = None if state is None else Path(state)
        self._session = Session(_block(plant, horizon), path, "The stream", reading, self._tell)
        self._on_change = on_change
        self._changes: list[Change] = []
        # A client's thread does not inherit the choice of engine.
        self._context = contextvars.copy_context()
        self._background = contextlib.ExitStack()
        self._has_records = False
        self._is_telling = False
        self._is_closed = False

    @property
    def events(self) -> list[Event]:
        """The open events, with their latest estimates. Within `on_change`, they are those before the change."""
        with self._session.lock:
            return self._session.events()

    def take(self, record: Mapping[str, Any] | str | bytes) -> list[Change]:
        """Take a row, as in `{"time": 5, "T1": 20.5}`, or a reading, as in `{"time": 5, "tag": "T1", "value": 20.5}`.

        It may also be the JSON of either. One that cannot be read is skipped with a warning.
        """
        if hasattr(record, "to_dict") and not hasattr(record, "columns"):  # A row of a data frame.
            record = record.to_dict()
        if not isinstance(record, Mapping | str | bytes | bytearray):
            raise InputError(f"A watch takes a dict such as {{'time': 5, 'T1': 20.5}}, or JSON, not {record!r:.80}.")
        with self._session.lock:
            self._has_records = True
            self._run(self._session.take, self._session.stream.of_record(record))
            return self._untold()

    def repaired(self, *faults: str) -> list[Change]:
        """Say that these faults are gone, or all, as `jaxfdd tell --repaired` does."""
        return self._act_on(REPAIRED, faults)

    def normal(self, *faults: str) -> list[Change]:
        """Say that the present sizes of these faults, or of all open ones, are healthy from now on."""
        return self._act_on(NORMAL, faults)

    def close(self) -> list[Change]:
        """End the stream: take the rows that were waiting for another, save, and tell the events that are "open"."""
        return self._close(has_ended=True)

    def __enter__(self) -> Self:
        self._run(self._session.take_messages)
        self._context.copy().run(self._background.enter_context, self._session.keeping_up())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._close(has_ended=kind is None)

    def _close(self, *, has_ended: bool) -> list[Change]:
        session = self._session
        with session.lock:
            self._refuse_within_on_change()
        self._background.close()  # Its thread may be waiting for the lock.
        with session.lock:
            if self._is_closed:
                return []
            try:
                if has_ended:
                    self._run(session.take, session.stream.finish() if self._has_records else ())
            finally:
                self._is_closed = True
                session.sum_up()
            return self._untold()

    def _act_on(self, says: str, faults: tuple[str, ...]) -> list[Change]:
        if not all(isinstance(name, str) for name in faults):
            raise InputError(f"Give each fault's name by itself, as in {says}('a', 'b'), not {faults!r:.80}.")
        with self._session.lock:
            answer = self._run(self._session.act_on, Message(says, tuple(dict.fromkeys(faults))))
            if answer.refused:
                raise InputError(answer.text)
            return self._untold()

    def _run(self, work: Callable[..., Any], *arguments: object) -> Any:
        with self._session.lock:
            self._refuse_within_on_change()
            if self._is_closed:
                raise InputError("The watch is closed. Make a new one, with the same state file to go on from here.")
            self._session.raise_failure()
            try:
                return self._context.copy().run(work, *arguments)
            except BaseException as error:
                # The monitor may be a row ahead of what has been told, so it must not go on.
                cause = f"{type(error).__name__}: {error}".rstrip(": .")
                self._session.stop(RunError(f"The watch has stopped at an earlier {cause}. Make a new one."))
                raise

    def _refuse_within_on_change(self) -> None:
        if self._is_telling:
            raise InputError("on_change cannot feed, tell or close its watch. Act on the changes that take returns.")

    def _tell(self, change: Change) -> None:
        self._changes.append(change)
        if self._on_change is None:
            return
        self._is_telling = True
        try:
            self._on_change(dict(change))
        finally:
            self._is_telling = False

    def _untold(self) -> list[Change]:
        changes, self._changes = self._changes, []
        return changes


def _block(plant: Plant | Monitor | Forecaster, horizon: Duration | None) -> Monitor | Forecaster:
    if not isinstance(plant, Plant | Monitor | Forecaster):
        raise InputError(f"A watch needs a Plant, a Monitor or a Forecaster, not {plant!r:.80}.")
    if not isinstance(plant, Forecaster):
        return as_monitor(plant) if horizon is None else Forecaster(plant, horizon)
    if horizon is not None:
        raise InputError("A Forecaster has its own horizon. Leave out the watch's.")
    return plant


def _as_the_command_has_them(columns: Columns | None, where: Where | None) -> dict[str, object]:
    """The options as text. A state file holds them, and must suit both the command and Python."""
    for name, option in (("columns", columns), ("where", where)):
        if not isinstance(option, Mapping | None):
            raise InputError(f"{name} must be a dict, not {option!r:.80}.")
    titles = {name: "none" if title is None else str(title) for name, title in (columns or {}).items()}
    wanted = {}
    for title, values in (where or {}).items():
        several = sorted(values, key=str) if isinstance(values, set) else values
        wanted[str(title)] = list(map(str, several if isinstance(several, list | tuple) else [several]))
    return {"columns": titles, "where": wanted}
