"""The options of `lvjax fit`, and the config that they stand for."""

import json
import re
from typing import Any

import typer

from lvjax.errors import InputError

_LISTS = ("species", "series", "select", "inputs", "per_series", "shared")
# A comma inside brackets belongs to a name, as in A[0,1].
_SEPARATOR = re.compile(r",(?![^\[(]*[\])])")


def described(usage: str, text: str) -> Any:
    """An option with a value, from its usage such as "--time COLUMN"."""
    flag, metavar = usage.split()
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def make_config(data: str, options: dict[str, Any]) -> dict[str, Any]:
    """The config for a data file and the other options, which are None where not given."""
    fit = {key: value for key, value in options.items() if value is not None and value != []}
    model = _model_table(fit.pop("model", None), fit.pop("equation", []), fit.pop("param", []))
    for key in fit.keys() & _LISTS:
        names = [name.strip() for text in fit[key] for name in _SEPARATOR.split(text)]
        if not all(names):
            raise InputError(f"{_flag(key)} takes names between commas; got {fit[key]}.")
        fit[key] = names
    if "header" in fit:
        fit["header"] = False if fit["header"] == "none" else _line_number(fit["header"])
    if "fixed" in fit:
        fit["fixed"] = _numbers_by_name("fixed", fit["fixed"])
    if "bounds" in fit:
        fit["bounds"] = {n: _bound(text) for n, text in _by_name("bounds", fit["bounds"]).items()}
    for key in fit.keys() & ("detection_limit", "penalty"):
        fit[key] = _one_or_by_name(key, fit[key])
    return {"study": "fit", "model": model, "fit": {"data": data, **fit}}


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


def _one_or_by_name(key: str, texts: list[str]) -> Any:
    def value(text: str) -> Any:
        return text if key == "penalty" and text.isalpha() else _number(key, text)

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
