"""Ctrl-C during compiled code."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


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
