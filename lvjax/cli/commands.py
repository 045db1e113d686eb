"""The commands and their options."""

import sys
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lvjax.cli.formats import to_json
from lvjax.cli.interrupt import interruptibly
from lvjax.cli.report import check_writable, make_record, save
from lvjax.cli.terminal import on_terminal, progress_display, show, tell
from lvjax.errors import InputError

if TYPE_CHECKING:
    from lvjax.cli.schema import Study

# Without rich markup, brackets in a user's arguments come back in messages as they were typed.
app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)

_OUT = typer.Option("--out", metavar="DIR", help="Save the figure, tables and results.json here.")
_AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, not a table.")]


def _show_version(asked: bool) -> None:
    if asked:
        show(f"lvjax {version('lvjax')}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _lvjax(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate and fit Lotka-Volterra models. Try `lvjax demo`."""


@app.command()
def fit(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A CSV file: time, then one column a species.")
    ],
    model: Annotated[
        str, typer.Option("--model", metavar="FAMILY", help="A family that `lvjax models` lists.")
    ],
    species: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The columns to use, in the model's order."),
    ] = None,
    error: Annotated[
        str, typer.Option(metavar="KIND", help="The error model, such as lognormal or normal.")
    ] = "lognormal",
    out: Annotated[Path | None, _OUT] = None,
    as_json: _AsJson = False,
) -> None:
    """Fit a model to a time series; no guess is needed."""
    from lvjax.cli.config import parse_config

    table: dict[str, object] = {"data": data, "error": error}
    if species is not None:
        table["species"] = names = [name.strip() for name in species.split(",")]
        if not all(names):
            raise InputError(f"--species takes names between commas; got {species!r}.")
    study = parse_config({"study": "fit", "model": {"family": model}, "fit": table})
    _carry_out(study, Path(), out, as_json)


@app.command()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The study to run.")],
    out: Annotated[Path | None, _OUT] = None,
    as_json: _AsJson = False,
) -> None:
    """Run the study that a TOML file describes."""
    from lvjax.cli.config import read_config

    _carry_out(read_config(config), config.parent, out, as_json)


@app.command()
def models() -> None:
    """List the model families, with their equations."""
    from lvjax.cli.listing import describe_models

    show(describe_models())


@app.command()
def demo(out: Annotated[Path, _OUT] = Path("results/demo"), as_json: _AsJson = False) -> None:
    """Fit the packaged hare and lynx record, and save a figure."""
    from lvjax.cli.config import parse_config

    config = {"study": "fit", "model": {"family": "classic"}, "fit": {"record": "hare-lynx"}}
    _carry_out(parse_config(config), Path(), out, as_json)


def _carry_out(study: "Study", base: Path, out: Path | None, as_json: bool) -> None:
    """Run a study, then save and print what it found, also where it failed."""
    if out is not None:
        check_writable(out := out.expanduser())
    with progress_display() as progress:
        report = interruptibly(lambda: study.run(base, progress))
    record = make_record(report, study.model_dump(exclude_none=True))

    # Saving comes first, as a closed pipe ends the command; a full disk still leaves the print.
    paths, code = [], int(report.failure is not None)
    problems = [report.failure] if report.failure else []
    try:
        paths = [] if out is None else save(report, record, out)
    except InputError as error:
        problems.append(str(error))
        code = 1
    show(to_json(record) if as_json else report.summary)

    already_seen = report.summary if on_terminal(sys.stdout) and not as_json else ""
    for warning in report.warnings:
        if warning not in already_seen:
            tell(f"Warning: {warning}")
    for path in paths:
        tell(f"Wrote {path}")
    for problem in problems:
        tell(f"Error: {problem}")
    raise typer.Exit(code)
