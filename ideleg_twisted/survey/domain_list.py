"""Reading a list of domains: one a line, or a ranked table as any program saves it."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TextIO

import idna

from ideleg_twisted.records import names
from ideleg_twisted.zone.content import excerpt
from ideleg_twisted.zone.files.text import STRAY_OCTET, Path, TextFile

MAX_LINE = 4096  # characters
FALLBACK_ENCODING = "cp1252"

_SEPARATORS = "\t;,|"  # a decimal comma may stand beside those before it
_QUOTED = re.compile(r'"[^"]*"')
_COMMENT = re.compile(r'^"?\s*#(?![\d\s]*[\t;,|])(?!\d+\s+\S+\.\S+$).*|\s#(?!\d)[^"]*$|^sep=.$')
_SPREADSHEET_ERROR = re.compile(r'"?#(?:N/A|[A-Z/0]+[!?])"?[\t;,|]')  # in place of a rank
_DECORATION = " \t\xa0\u202f\u200b\ufeff\x1a\"'\u201c\u201d\u2018\u2019"
_NUMBER = re.compile(r"#?[\d.,'\s]*\d[.)%]?|#")
_ADDRESS = re.compile(r"\d{1,3}(?:\.(?:0|[1-9]\d{0,2})){3}")
_HEADINGS = (  # the likeliest first
    *("domain", "domain name", "domainname", "domains", "fqdn", "hostname", "host", "zone"),
    *("name", "origin", "site", "website", "url"),
)
_URL = re.compile(r"(?i)https?://([^/:?#@]*)(?::\d+)?(?:[/?#].*)?")
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_.-]")


class BadLine(NamedTuple):
    cause: str


Entry = bytes | BadLine


class _Heading(NamedTuple):
    column: int | None  # that has the domains, if its title is known
    separator: str | None
    cells: list[str]

    def has_row(self, other: _Heading) -> bool:
        """In the column of domains, a title such as `site` is a top-level domain."""
        return self.column is not None and other.column == self.column and other.cells != self.cells


class DomainList:
    """It can be read more than once, and holds one line at a time. Raises `ZoneError`.

    `encoding` is for lines that are not Unicode. Without it they are guessed at, with a warning.
    """

    def __init__(self, path: Path, encoding: str | None, warn: Callable[[str], None]) -> None:
        self._file = TextFile(path)
        self._encoding = encoding
        self._warn = warn

    def __iter__(self) -> Iterator[Entry]:
        """An entry for each line but headings, comments and empty ones."""
        heading, is_first = _Heading(None, None, []), True
        with self._file.open() as stream:
            for number, line in enumerate(_lines(stream), start=1):
                try:
                    text = _uncommented(self._decoded(line, number).strip(" \n\ufeff"))
                    separator = _separator_in(text, heading.separator)
                    if not any(cells := _cells(text, separator)):
                        continue
                    found = _as_heading(cells, separator, is_first)
                    if found and not heading.has_row(found):
                        heading, is_first = found, False
                        continue
                    is_first = False
                    yield _name(_domain_among(cells, heading.column))
                except (ValueError, csv.Error) as error:
                    yield BadLine(f"line {number}: {error}")

    def _decoded(self, line: str, number: int) -> str:
        if len(line) > MAX_LINE:
            raise ValueError(f"it has more than {MAX_LINE} characters")
        if not STRAY_OCTET.search(line):
            return line
        if not self._encoding:
            self._encoding = FALLBACK_ENCODING
            self._warn(f"line {number} is not UTF-8, and is read as Windows-1252: see --encoding")
        return line.encode(errors="surrogateescape").decode(self._encoding)


def _lines(stream: TextIO) -> Iterator[str]:
    """Of a line that is too long, just enough to show that."""
    while line := stream.readline(MAX_LINE + 1):
        yield line
        while line and not line.endswith("\n"):
            line = stream.readline(MAX_LINE)


def _uncommented(text: str) -> str:
    error = _SPREADSHEET_ERROR.match(text)
    return _COMMENT.sub("", f"#{text[error.end() - 1 :]}" if error else text)


def _separator_in(text: str, usual: str | None) -> str | None:
    unquoted = _QUOTED.sub("", text)
    return next((each for each in f"{usual or ''}{_SEPARATORS}" if each in unquoted), None)


def _cells(text: str, separator: str | None) -> list[str]:
    if separator:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    elif text.startswith('"') and (inner := _separator_in(text.strip('"'), None)):
        return _cells(text.strip('"'), inner)  # a spreadsheet has taken the line for one cell
    else:
        cells = text.split()
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        is_heading = len(cells) <= 3 and _heading_column(cells) is not None and "." not in text
        if len(words) > 1 and not (is_heading and "rank" in text.lower()):
            cells = [text]
    return [cell.strip().removeprefix('="').strip(_DECORATION) for cell in cells]


def _heading_column(cells: list[str]) -> int | None:
    titles = [re.sub(r"[\s_-]+", " ", cell.lower()) for cell in cells]
    return next((titles.index(title) for title in _HEADINGS if title in titles), None)


def _as_heading(cells: list[str], separator: str | None, is_first: bool) -> _Heading | None:
    """A title that stands alone is one only on the first line: `name` is a top-level domain."""
    filled = list(filter(None, cells))
    if any("." in cell.rstrip(".") or cell.isdigit() for cell in filled):
        return None
    column = _heading_column(cells)
    if column is None:
        return _Heading(None, separator, cells) if is_first and len(filled) > 1 else None
    return _Heading(column, separator, cells) if is_first or len(filled) > 1 else None


def _domain_among(cells: list[str], column: int | None) -> str:
    if column is not None and len(cells) > 1:
        if column >= len(cells) or not cells[column]:
            raise ValueError(f"it has nothing in column {column + 1}, that of the domains")
        return cells[column]
    words = [
        cell for cell in cells if cell and (_ADDRESS.fullmatch(cell) or not _NUMBER.fullmatch(cell))
    ]
    if not words:
        raise ValueError("it has a number, but no domain")
    dotted = {word.lower(): word for word in words if "." in word}
    if len(dotted) > 1:
        dotted = {key: word for key, word in dotted.items() if not _ADDRESS.fullmatch(word)}
    if len(dotted or words) > 1:
        raise ValueError("more than one cell could be the domain: give its column the title domain")
    return next(iter(dotted.values()), words[0])


def _name(cell: str) -> bytes:
    text = url[1] if (url := _URL.fullmatch(cell)) else cell
    try:
        if not text.isascii():
            labels = idna.uts46_remap(text, std3_rules=False).split(".")
            text = ".".join(
                each if each.isascii() else idna.alabel(each).decode() for each in labels
            )
        if odd := _NOT_IN_A_NAME.search(text):
            raise ValueError("it has a space" if odd[0] == " " else f"it has the sign {odd[0]!r}")
        if text in ("", "."):
            raise ValueError("the root has no parent" if text else "it has no host")
        if text.rstrip(".").rpartition(".")[2].isdigit():
            raise ValueError("it ends in a number, as an address does")
        if not all(
            0 < len(label) <= names.MAX_LABEL for label in text.removesuffix(".").split(".")
        ):
            raise ValueError(f"it has an empty label, or one of over {names.MAX_LABEL} characters")
        return names.from_text(text)
    except ValueError as error:  # as idna's errors are
        raise ValueError(
            f"'{excerpt(cell, 80)}' is no domain: {excerpt(str(error), 120)}"
        ) from None
