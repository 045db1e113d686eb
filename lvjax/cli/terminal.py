"""Results go to standard output; progress and messages go to standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from lvjax.errors import InputError

Progress = Callable[[str, int, int], None]
"""Called with the stage, the steps done and the steps in all; 0 in all where that is unknown."""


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


@contextlib.contextmanager
def progress_display() -> Iterator[Progress]:
    """A bar on a terminal; elsewhere plain lines, at most five a stage."""
    if not on_terminal(sys.stderr):
        yield _plain_lines()
        return

    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as display:

        def update(stage: str, done: int, total: int) -> None:
            if display.tasks and display.tasks[0].description != stage:
                display.remove_task(display.task_ids[0])
            if not display.tasks:
                display.add_task(stage, total=None)
            display.update(display.task_ids[0], completed=done, total=total or None)

        yield update


def _plain_lines() -> Progress:
    last = None

    def update(stage: str, done: int, total: int) -> None:
        nonlocal last
        quarter = (stage, 4 * done // total if total else 0)
        if quarter != last:
            tell(f"{stage}: {done}/{total}" if total else stage)
        last = quarter

    return update
