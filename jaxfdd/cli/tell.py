"""`jaxfdd tell`."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

import typer

from jaxfdd.display import printable
from jaxfdd.errors import InputError, position
from jaxfdd.io.live.inbox import NORMAL, REPAIRED, Answer, Inbox, Message
from jaxfdd.io.live.state_file import answers_in, fault_names_in

# In seconds. A watch looks for messages every second, and needs some more to act on one.
PATIENCE = 15.0
_LOOK_EVERY = 0.1


def tell(
    state: Annotated[Path, typer.Argument(metavar="STATE", help="The file that the watch was given as --state.")],
    faults: Annotated[
        list[str] | None, typer.Argument(metavar="FAULT", help="The faults that are meant. By default all.")
    ] = None,
    repaired: Annotated[bool, typer.Option("--repaired", help="They are gone.")] = False,
    normal: Annotated[bool, typer.Option("--normal", help="Their present sizes are healthy from now on.")] = False,
) -> None:
    """Tell a live watch that faults are repaired, or are the new normal."""
    if repaired == normal:
        raise InputError("Give one of --repaired (the faults are gone) and --normal (they are healthy from now on).")
    if not state.is_file():
        raise InputError(
            f"There is no file {state}. Name the one that the watch was given as --state, which it writes once it has "
            "taken its first rows. A watch without --state cannot be told anything."
        )
    names = tuple(dict.fromkeys(faults or ()))
    if declared := fault_names_in(state):  # Or else the watch checks them.
        for name in names:
            position(name, declared, "fault")

    inbox = Inbox(state)
    sent = inbox.leave(Message(REPAIRED if repaired else NORMAL, names))
    answer = _awaited(state, inbox, sent)
    if answer is None:
        print(
            printable(
                f"The watch has not answered yet: it may be stopped or busy. It will take the message before its next "
                f"row. To take the message back, delete {inbox.folder / sent}."
            )
        )
    elif answer.refused:
        raise InputError(printable(answer.text))
    else:
        print(printable(answer.text))


def _awaited(state: Path, inbox: Inbox, sent: str) -> Answer | None:
    deadline = time.monotonic() + PATIENCE
    while True:
        is_late = time.monotonic() >= deadline
        if is_late or sent not in inbox.names():
            # On Windows the state cannot be read at the moment when the watch replaces it.
            with contextlib.suppress(InputError):
                return next((answer for answer in answers_in(state) if answer.name == sent), None)
        if is_late:
            return None
        time.sleep(_LOOK_EVERY)
