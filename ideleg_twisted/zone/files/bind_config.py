"""The words of a file in the syntax of BIND's configuration."""

from __future__ import annotations

import re
from collections.abc import Iterator

PUNCTUATION = ("{", "}", ";")

_TOKEN = re.compile(
    r"""(?P<blank> \s+ | \#[^\n]* | //[^\n]* | /\*.*?\*/ )
      | " (?P<quoted> [^"]* ) "
      | (?P<bare> [{};] | (?!/\*) [^\s{};"\#]+ )
      | (?P<unclosed> . )""",
    re.VERBOSE | re.DOTALL,
)


class Tokens:
    """Raises `ValueError`, whose text never quotes the file: that may hold secrets."""

    def __init__(self, text: str) -> None:
        self.line = 1  # of the last token
        self._tokens = self._split(text)

    def __iter__(self) -> Iterator[str]:
        return self._tokens

    def next(self) -> str:
        """Empty at the end of the file."""
        return next(self._tokens, "")

    def word(self, what: str) -> str:
        token = self.next()
        if not token or token in PUNCTUATION:
            raise ValueError(f"expected {what}")
        return token

    def expect(self, *choices: str) -> str:
        if (token := self.next().lower()) not in choices:
            raise ValueError("expected " + " or ".join(map(repr, choices)))
        return token

    def _split(self, text: str) -> Iterator[str]:
        line = 1
        for match in _TOKEN.finditer(text):
            if (kind := match.lastgroup or "blank") != "blank":
                self.line = line
                if kind == "unclosed":
                    raise ValueError("a quotation or comment is not closed")
                yield match[kind]
            line += match[0].count("\n")
