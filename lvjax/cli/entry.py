"""How the command starts and ends: messages in place of tracebacks, and exit codes."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

import typer

from lvjax.cli.cache import compilation_cache
from lvjax.cli.commands import app
from lvjax.cli.report import to_json
from lvjax.cli.terminal import OutputClosed, show, tell
from lvjax.errors import ComputationError, InputError

FAILED, BAD_INPUT = 1, 2
# A shell's codes for a program ended by SIGINT and by SIGPIPE.
INTERRUPTED, PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the program's own, and return the exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal's encoding lacks must not cost the result.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        # A caller's process keeps its own JAX settings.
        with compilation_cache() if argv is None else contextlib.nullcontext():
            code = _run(list(sys.argv[1:] if argv is None else argv))
    if code == INTERRUPTED:
        tell("Interrupted.")
    if argv is None and code in (INTERRUPTED, PIPE_CLOSED):
        # An orderly exit would wait for JAX's running computation, or flush the closed pipe.
        os._exit(code)
    return code


def _run(arguments: list[str]) -> int:
    try:
        typer.main.get_command(app).main(arguments, prog_name="lvjax")
    except SystemExit as stop:
        code = int(stop.code or 0)
        if code != BAD_INPUT:
            return code
        message = "The command line is wrong; standard error says how."
    except KeyboardInterrupt:
        return INTERRUPTED
    except OutputClosed:
        return PIPE_CLOSED
    except (InputError, ComputationError, MemoryError) as error:
        code = BAD_INPUT if isinstance(error, InputError) else FAILED
        message = "Out of memory." if isinstance(error, MemoryError) else str(error)
        tell(f"Error: {message}")
    else:
        return 0
    if "--json" in arguments:
        with contextlib.suppress(OutputClosed, InputError):
            show(to_json({"ok": False, "failure": message}))
    return code
