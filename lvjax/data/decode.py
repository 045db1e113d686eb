"""From a path or an open file to bytes, and from bytes to text."""

import json
import os
import re
from typing import Any

from lvjax.data.options import option
from lvjax.data.table import ReadLog
from lvjax.errors import InputError

MAX_BYTES = 100_000_000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Save the table as CSV",
    b"PAR1": "a Parquet file. Load it with pandas, and pass the frame",
}


def read_source(source: Any) -> bytes | str:
    """The contents of a path or a file object."""
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "read"):
        raise InputError(
            "read_series takes a path, an open file or a pandas frame; got "
            f"{type(source).__name__}. For arrays, use lvjax.Series."
        )
    try:
        if is_path:
            with open(os.path.expanduser(source), "rb") as file:
                too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
                contents = b"" if too_large else file.read(MAX_BYTES + 1)
        else:
            too_large, contents = False, source.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {source_name(source) or 'the file'}: {cause}.") from None
    if too_large or len(contents) > MAX_BYTES:
        raise InputError(f"Cannot read a file of more than {MAX_BYTES:,} bytes.")
    return contents


def source_name(source: Any) -> str:
    """What messages call the source; empty if it has no name."""
    if isinstance(source, str | os.PathLike):
        return str(os.fspath(source))[:300]
    name = getattr(source, "name", "") if hasattr(source, "read") else ""
    return name if isinstance(name, str) else ""


def decode(raw: bytes, encoding: str | None, report: ReadLog) -> str:
    """Unicode is recognised. Anything else is a guess, which the report states."""
    for magic, what in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise InputError(f"The file is {what}.")
    # JSON's rule: a byte-order mark, or else the zero bytes of an ASCII start.
    codec = encoding or json.detect_encoding(raw)
    try:
        return raw.decode(codec)
    except UnicodeError as error:
        if encoding or codec != "utf-8":
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"line {line}: This is not {codec} text. Give the right {option('encoding')}."
            ) from None
    report.guessed_encoding = codec = _legacy_encoding(raw)
    report.say(
        f"The text is not valid Unicode, and was read as {codec}. If names look wrong, give "
        f"{option('encoding')}."
    )
    return raw.decode(codec, errors="backslashreplace")


def _legacy_encoding(raw: bytes) -> str:
    lenient = raw[:1_000_000].decode(errors="replace")
    strays = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * strays > 0:
        return "utf-8"
    # A few accents among Latin letters are too little for statistics, and mostly Western.
    if not re.search(rb"[\x80-\xff]{3}", raw):
        return "cp1252"
    import charset_normalizer

    words = b" ".join(re.findall(rb"[\x40-\xff]{2,}", raw[:200_000])[:2000])
    usual = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
    best = charset_normalizer.from_bytes(words, cp_isolation=usual).best()
    return best.encoding if best else "cp1252"
