"""What a watch needs of threads and signals."""

import contextlib
import contextvars
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def meanwhile(work: Callable[[], None], every: float) -> Iterator[None]:
    """Do `work` at intervals of so many seconds, even while the program waits for input."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(every):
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
def ctrl_c_put_off() -> Iterator[None]:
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
