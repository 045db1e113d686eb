"""From a path or an open file to rows of cells: encodings, delimiters, quotes and comments."""

import csv
import json
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from lvjax.data.numbers import is_value
from lvjax.data.options import option
from lvjax.data.table import MAX_CELL_LENGTH, Cell, Grid, ReadLog, check_lengths, check_size
from lvjax.display import listing
from lvjax.errors import InputError

MAX_BYTES = 100_000_000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF. Save the table as CSV",
    b"PAR1": "a Parquet file. Load it with pandas, and pass the frame",
}

# A spreadsheet's error values start with # too, but belong to rows of data.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%\s|//)")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: [(\[][^)\]]{0,40}[)\]])?)')
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2000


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


def split_text(text: str, delimiter: str | None, report: ReadLog) -> Grid:
    """The rows of a text table. A space as `delimiter` stands for any run of spaces and tabs."""
    text = _INVISIBLE.sub("", text).replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line}: A zero character shows that this is not a text table, or is in "
            f"another {option('encoding')}."
        )
    check_size(text.count("\n"))
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        if declared[1] == '"' and not delimiter:
            raise InputError(f"line 1: A quote cannot be the {option('delimiter')}.")
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = {i: line for i, line in enumerate(lines) if _COMMENT.match(line)}
    for i in comments:
        lines[i] = ""
        report.leave_out(f"line {i + 1}", "comments")
    delimiter = delimiter or _find_delimiter(lines)
    spaced = delimiter == " "
    check_size(_count_words(lines) if spaced else text.count(delimiter) + len(lines))

    grid = Grid([], [], delimiter=delimiter)
    for number, cells in _records(lines, delimiter, report):
        if len(lines[number - 1]) > MAX_CELL_LENGTH or '"' in lines[number - 1]:
            check_lengths(cells, f"line {number}")
        if any(cells):
            grid.rows.append(cells)
            grid.lines.append(number)
    if grid.rows and (above := comments.get(grid.lines[0] - 2)):
        fits = len(above) <= MAX_CELL_LENGTH
        grid.commented_header = _split_line(above.lstrip("#%/ \t"), delimiter) if fits else ()
    return grid


def _count_words(lines: Sequence[str]) -> int:
    count = 0
    for line in lines:
        for start in range(0, len(line), 1_000_000):
            check_size(count := count + len(line[start : start + 1_000_000].split()))
    return count


def _records(lines: list[str], delimiter: str, report: ReadLog) -> Iterator[tuple[int, list[Cell]]]:
    if delimiter == " ":
        for number, line in enumerate(lines, start=1):
            yield number, [*_split_line(line, " ")]
        return
    after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    trimmed = (f"""{after_quote.sub('"', line) if '" ' in line else line}\n""" for line in lines)
    # Strict, or a quote that is never closed would swallow the rest of the file.
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True)
    start, joined = 1, []
    try:
        for cells in reader:
            if reader.line_num > start:
                joined.append(f"{start} to {reader.line_num}")
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {start}: A quote is unmatched, or a cell too long ({error})."
        ) from None
    if joined:
        report.say(
            f"Quotes join lines {listing(joined)} into one row{' each' * (len(joined) > 1)}."
        )


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find_delimiter(lines: Sequence[str]) -> str:
    """The one that splits most lines and leaves the most numbers whole."""
    filled = [line for line in lines[: 50 * _SAMPLE_LINES] if line.strip()][:_SAMPLE_LINES]
    rows = {d: [_split_line(line[:_SAMPLE_CHARACTERS], d) for line in filled] for d in "\t;|, "}
    values = {
        d: sum(sum(map(is_value, row)) for row in split if len(row) > 1)
        for d, split in rows.items()
    }
    best = max("\t;|,", key=values.__getitem__)

    def even(delimiter: str) -> bool:
        return len({len(row) for row in rows[delimiter]}) == 1

    if best == "," or not values[best]:
        return " " if values[" "] > values[best] else ","
    # Tabs typed to line columns up, rather than one for each cell.
    return " " if best == "\t" and even(" ") and not even("\t") else best
