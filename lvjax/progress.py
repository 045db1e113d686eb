"""How a long computation says how far it has got."""

import contextlib
from collections.abc import Callable, Iterator

from lvjax.errors import InputError

Progress = Callable[[str, int, int], None]
"""Called with the stage, the steps done and the steps in all; 0 in all where that is unknown."""


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def reporting(progress: Progress | bool | None) -> contextlib.AbstractContextManager[Progress]:
    """What to call for a verb's option `progress`: True is a bar, and a function is itself."""
    if progress is True:
        return bar(transient=False)
    if not (progress is None or progress is False or callable(progress)):
        raise InputError(
            f"progress must be True, or a function of (stage, done, total); got {progress!r}."
        )
    return contextlib.nullcontext(progress if callable(progress) else silent)


@contextlib.contextmanager
def bar(*, transient: bool) -> Iterator[Progress]:
    """A bar on standard error. A transient one is wiped at the end."""
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=transient,
        redirect_stdout=False,
    ) as display:

        def update(stage: str, done: int, total: int) -> None:
            if display.tasks and display.tasks[0].description != stage:
                display.remove_task(display.task_ids[0])
            if not display.tasks:
                display.add_task(stage, total=None)
            display.update(display.task_ids[0], completed=done, total=total or None)

        yield update
