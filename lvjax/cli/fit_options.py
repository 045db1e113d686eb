"""The flags of `lvjax fit`, and the config that they stand for."""

import inspect
import json
import re
from collections.abc import Callable
from typing import Annotated, Any

import typer

from lvjax.data.options import ReadOptions
from lvjax.declarations import ValueKind, declarations
from lvjax.errors import InputError
from lvjax.inference.options import user_options

_FLAGS = {name: o for name, o in (declarations(ReadOptions) | user_options()).items() if o.help}
# What typer reads for each kind of value. The other kinds are lists of texts, for `_from_texts`.
_TYPES: dict[ValueKind, Any] = {
    ValueKind.TEXT: str,
    ValueKind.SOLVER: str,
    ValueKind.NUMBER: float,
    ValueKind.COUNT: int,
    ValueKind.SEED: int,
    ValueKind.SWITCH: bool,
}
# A comma inside brackets belongs to a name, as in A[0,1].
_SEPARATOR = re.compile(r",(?![^\[(]*[\])])")


def described(usage: str, text: str) -> Any:
    """An option with a value, from its usage such as "--time COLUMN"."""
    flag, metavar = usage.split()
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def with_declared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer a flag for each option of the reader and the fit, in place of `**options`.

    They go before the command's own keyword-only parameters.
    """
    flags = []
    for name, option in _FLAGS.items():
        flag = _flag(name)
        info = (
            typer.Option(f"{flag}/--no-{flag[2:]}", help=option.help)
            if option.kind is ValueKind.SWITCH
            else described(f"{flag} {option.metavar}", option.help)
        )
        annotation: Any = Annotated[_TYPES.get(option.kind, list[str]) | None, info]
        flags.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        )
    own = list(inspect.signature(command).parameters.values())[:-1]
    first = sum(parameter.kind is not parameter.KEYWORD_ONLY for parameter in own)
    vars(command)["__signature__"] = inspect.Signature([*own[:first], *flags, *own[first:]])
    return command


def make_config(data: str, options: dict[str, Any]) -> dict[str, Any]:
    """The config for a data file and the other options, which are None where not given."""
    fit = {key: value for key, value in options.items() if value is not None and value != []}
    model = _model_table(fit.pop("model", None), fit.pop("equation", []), fit.pop("param", []))
    for key, option in _FLAGS.items():
        # A spelling of a missing value may hold a comma.
        if key in fit and key != "na":
            fit[key] = _from_texts(key, option.kind, fit[key])
    if "header" in fit:
        fit["header"] = False if fit["header"] == "none" else _line_number(fit["header"])
    return {"study": "fit", "model": model, "fit": {"data": data, **fit}}


def _from_texts(key: str, kind: ValueKind, given: Any) -> Any:
    """What a config would hold for the texts of a repeatable flag; any other value as it is."""
    match kind:
        case ValueKind.NAMES:
            names = [name.strip() for text in given for name in _SEPARATOR.split(text)]
            if not all(names):
                raise InputError(f"{_flag(key)} takes names between commas; got {given}.")
            return names
        case ValueKind.ARRAYS_BY_NAME:
            return _numbers_by_name(key, given)
        case ValueKind.BOUNDS:
            return {name: _bound(text) for name, text in _by_name(key, given).items()}
        case ValueKind.NUMBER_OR_BY_NAME | ValueKind.PENALTY:
            return _one_or_by_name(key, given, words=kind is ValueKind.PENALTY)
    return given


def _model_table(family: str | None, equations: list[str], params: list[str]) -> dict[str, Any]:
    if (family is None) == (not equations):
        raise InputError("Give either --model, or an --equation for each species.")
    table = (
        {"family": family} if family is not None else {"equations": _by_name("equation", equations)}
    )
    return table | ({"parameters": _numbers_by_name("param", params)} if params else {})


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _by_name(key: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = map(str.strip, text.partition("="))
        if not name or not value:
            raise InputError(f"{_flag(key)} takes NAME=VALUE; got {text!r}.")
        if name in pairs:
            raise InputError(f"{_flag(key)} gives {name} twice.")
        pairs[name] = value
    return pairs


def _numbers_by_name(key: str, texts: list[str]) -> dict[str, Any]:
    return {name: _number(key, text) for name, text in _by_name(key, texts).items()}


def _number(key: str, text: str) -> Any:
    try:
        return json.loads(text) if text.startswith("[") else float(text)
    except (ValueError, RecursionError):
        raise InputError(
            f"{_flag(key)} needs a number such as 0.5, or a list such as [1,2]; got {text[:60]!r}."
        ) from None


def _one_or_by_name(key: str, texts: list[str], words: bool) -> Any:
    def value(text: str) -> Any:
        return text if words and text.isalpha() else _number(key, text)

    if len(texts) == 1 and "=" not in texts[0]:
        return value(texts[0])
    return {name: value(text) for name, text in _by_name(key, texts).items()}


def _bound(text: str) -> Any:
    if ":" not in text:
        return text
    low, _, high = map(str.strip, text.partition(":"))
    return [_number("bounds", low or "-inf"), _number("bounds", high or "inf")]


def _line_number(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
        raise InputError(f"--header takes a line number from 1, or none; got {text!r}.")
    return int(text)
