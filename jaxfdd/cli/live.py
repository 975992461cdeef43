"""`jaxfdd diagnose PLANT -`: rows from standard input, events to standard output as they happen."""

import io
import json
import sys
from pathlib import Path
from typing import Any, cast

from jaxfdd.errors import InputError
from jaxfdd.io.stream import STANDARD_INPUT
from jaxfdd.io.watch.changes import Change
from jaxfdd.io.watch.session import Session
from jaxfdd.monitor.monitor import Monitor
from jaxfdd.prognosis.forecaster import Forecaster


def watch_standard_input(
    block: Monitor | Forecaster, reading: dict[str, Any], as_json: bool, state: Path | None
) -> None:
    """Print a line whenever something changes, and the open events at the end."""
    if sys.stdin is None:
        raise InputError("Standard input is closed. Pipe a log into the command, or name a file in place of -.")
    session = Session(block, state, STANDARD_INPUT, reading, _print_json if as_json else _print_text)
    for sentence in session.greeting():
        print(sentence, file=sys.stderr)
    # read1 returns what has arrived, without waiting for more.
    chunks = iter(cast(io.BufferedReader, sys.stdin.buffer).read1, b"")
    try:
        session.take_messages()
        with session.keeping_up():
            session.take(session.stream.of_bytes(chunks))
        session.raise_failure()
    except KeyboardInterrupt:  # The usual end of a watch.
        _sum_up(session)
        raise
    except InputError:
        if session.progress.memory.rows:
            _sum_up(session)
        raise
    _sum_up(session)


def _sum_up(session: Session) -> None:
    session.sum_up()
    print(session.counts(), file=sys.stderr)


def _print_text(change: Change) -> None:
    print(change["text"], flush=True)


def _print_json(change: Change) -> None:
    print(json.dumps({key: value for key, value in change.items() if key != "text"}), flush=True)
