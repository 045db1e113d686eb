"""The commands and their options."""

from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lvjax.cli.fit_options import described, make_config, with_declared_flags
from lvjax.cli.report import check_writable, make_record, save, to_json
from lvjax.cli.terminal import interruptibly, progress_display, show, tell
from lvjax.errors import InputError

if TYPE_CHECKING:
    from lvjax.cli.schema import Study

# Without rich markup, brackets in a user's arguments come back in messages as they were typed.
app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)

_OUT = typer.Option("--out", metavar="DIR", help="Save the figures, tables and results.json here.")
_Text = str | None
_Texts = list[str] | None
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
@with_declared_flags
def fit(
    data: Annotated[str, typer.Argument(metavar="DATA", help="A text table or an xlsx workbook.")],
    model: Annotated[
        _Text, described("--model FAMILY", "A family that `lvjax models` lists.")
    ] = None,
    equation: Annotated[
        _Texts,
        described(
            "--equation X=RATE",
            "In place of a family: a species' time derivative. Repeat for each.",
        ),
    ] = None,
    param: Annotated[
        _Texts,
        described(
            "--param NAME=VALUE", "A parameter's guess. Equations need one for each. Repeatable."
        ),
    ] = None,
    *,
    band: Annotated[
        float | None, described("--band LEVEL", "Shade intervals, such as 0.95, in the figure.")
    ] = None,
    log_plot: Annotated[bool, typer.Option("--log-plot", help="Draw on a log axis.")] = False,
    out: Annotated[Path | None, _OUT] = None,
    as_json: _AsJson = False,
    **options: Any,
) -> None:
    """Fit a model to one time series or several; no guess is needed."""
    from lvjax.cli.config import parse_config

    if out is None and (band is not None or log_plot):
        raise InputError("--band and --log-plot are for the figure, which only --out saves.")
    options |= {"model": model, "equation": equation, "param": param}
    options |= {"band": band, "log_plot": log_plot}
    _carry_out(parse_config(make_config(data, options)), Path(), out, as_json)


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
def models(as_json: _AsJson = False) -> None:
    """List the model families, with their equations."""
    from lvjax.cli.listing import describe_models, family_records

    show(to_json({"ok": True, "families": family_records()}) if as_json else describe_models())


@app.command()
def demo(out: Annotated[Path, _OUT] = Path("results/demo"), as_json: _AsJson = False) -> None:
    """Fit the packaged hare and lynx record, and save a figure."""
    from lvjax.cli.config import parse_config

    config = {"study": "fit", "model": {"family": "classic"}, "fit": {"record": "hare-lynx"}}
    _carry_out(parse_config(config), Path(), out, as_json)


def _carry_out(study: "Study", base: Path, out: Path | None, as_json: bool) -> None:
    """Run a study, then save and print what it found, also where it failed."""
    from lvjax.cli.studies.sweep import SweepStudy

    if out is not None:
        check_writable(out := out.expanduser())
    # A sweep saves as it goes, so that it can resume.
    work = partial(study.run, out=out) if isinstance(study, SweepStudy) else study.run
    with progress_display() as progress:
        report = interruptibly(lambda: work(base, progress))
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

    for warning in dict.fromkeys(report.warnings):
        tell(f"Warning: {warning}")
    for path in paths:
        tell(f"Wrote {path}")
    for problem in problems:
        tell(f"Error: {problem}")
    raise typer.Exit(code)
