"""Results go to standard output; progress and messages go to standard error."""

import contextlib
import sys

from lvjax.errors import InputError
from lvjax.progress import Progress, bar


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
