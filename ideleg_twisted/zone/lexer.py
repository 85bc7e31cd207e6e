"""Splitting zone file text into entries and words (RFC 1035 §5.1)."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.report import Report
from ideleg_twisted.zone.text import STRAY_OCTET

# Whether the line is indented, and its words. Words are ASCII, and keep their quotes and escapes.
Entry = tuple[bool, list[str]]

_QUOTED = r'"(?:[^"\\\n]++|\\.)*+"'
_TOKEN = re.compile(rf'(?:[^\s;()"\\]++|\\.|{_QUOTED})++|[()]|;.*|["\\].*')
_WHOLE_WORD = re.compile(rf'(?:[^"\\]++|\\.|{_QUOTED})++')
_ESCAPE_OR_NON_ASCII = re.compile(r"\\[\x00-\x7f]|\\?([^\x00-\x7f])")


def entries(lines: Iterable[str], report: Report) -> Iterator[Entry]:
    """Each record or directive. `report.line` is where the latest one began."""
    words: list[str] = []
    depth = 0
    indented = False
    for number, line in enumerate(lines, 1):
        if not depth:
            report.line = number
            indented = line[0].isspace()
        if '"' in line or not line.isascii() or ("\\" in line and _has_escape(line)):
            try:
                depth = _split_with_care(line, words, depth, report)
            except ValueError as error:
                report.line = number
                report.error(str(error))
                words, depth = [], 0
        else:
            if ";" in line:
                line = line[: line.index(";")]
            if "(" in line or ")" in line:
                depth += line.count("(") - line.count(")")
                line = line.replace("(", " ").replace(")", " ")
            words += line.split()
        if depth < 0:
            report.line = number
            report.error("a closing parenthesis has no opening one")
            words, depth = [], 0
        elif words and not depth:
            yield indented, words
            words = []
    if depth:
        raise ZoneError("a parenthesis that opens here is never closed", *report.place)


def _has_escape(line: str) -> bool:
    return line.count("\\") != line.count("\\#")


def _split_with_care(line: str, words: list[str], depth: int, report: Report) -> int:
    """Add a line's words, and return how many parentheses are open after it."""
    # Joining files leaves their byte-order marks at the start of a line.
    for token in _TOKEN.findall(line.lstrip("\ufeff")):
        if token in "()":
            depth += 1 if token == "(" else -1
        elif token[0] == ";":
            break
        elif token[0] in '"\\' and not _WHOLE_WORD.fullmatch(token):
            fault = "a quotation is not closed" if token[0] == '"' else "a backslash is left"
            raise ValueError(f"{fault} at the end of the line")
        elif token.isascii():
            words.append(token)
        else:
            if not (words and words[0].upper() == "$INCLUDE"):
                _warn_of_octets(token, report)
            words.append(_ESCAPE_OR_NON_ASCII.sub(_escaped, token))
    return depth


def _warn_of_octets(word: str, report: Report) -> None:
    """They are not recoded: other servers keep them too, and signatures cover them."""
    if STRAY_OCTET.search(word):
        report.warn("data that is not UTF-8 is kept octet for octet: save the file as UTF-8")
    elif '"' not in word:
        report.warn(
            f"{word!r} is not ASCII and is kept as UTF-8 octets: "
            "write a host name in its xn-- form, and text between straight quotes"
        )


def _escaped(match: re.Match[str]) -> str:
    if not match[1]:
        return match[0]
    errors = "surrogateescape" if STRAY_OCTET.match(match[1]) else "surrogatepass"
    return "".join(f"\\{octet:03}" for octet in match[1].encode(errors=errors))
