"""The terminal: results on standard output, progress and messages on standard error, and Ctrl-C."""

import contextlib
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from lvjax.errors import InputError
from lvjax.progress import Progress, bar

T = TypeVar("T")


class OutputClosed(Exception):
    """The reader of standard output has gone, as `head` does."""


def show(text: str) -> None:
    """Write a result."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise OutputClosed from None
    except OSError as error:
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def tell(text: str) -> None:
    """Write a message. The work goes on if nobody reads it."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(text, file=sys.stderr, flush=True)


def on_terminal(stream: object) -> bool:
    """Whether a person is watching `stream`."""
    return bool(getattr(stream, "isatty", bool)())


def progress_display() -> contextlib.AbstractContextManager[Progress]:
    """A bar on a terminal; elsewhere plain lines, at most five a stage."""
    if on_terminal(sys.stderr):
        return bar(transient=True)
    return contextlib.nullcontext(_plain_lines())


def _plain_lines() -> Progress:
    last = None

    def update(stage: str, done: int, total: int) -> None:
        nonlocal last
        quarter = (stage, 4 * done // total if total else 0)
        if quarter != last:
            tell(f"{stage}: {done}/{total}" if total else stage)
        last = quarter

    return update


def interruptibly(work: Callable[[], T]) -> T:
    """Do `work` on another thread: Python sees no signal while its main thread is inside XLA."""
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=attempt, daemon=True)
    worker.start()
    # In short waits, because the signal may reach another thread and leave this one asleep.
    while worker.is_alive():
        worker.join(0.1)
    return outcome.result()
