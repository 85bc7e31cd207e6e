"""What a survey says about one line of its list."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields

YES, NO, UNKNOWN = "yes", "no", "unknown"
NO_SIGNAL = "none"

# Some spreadsheets split at semicolons, whatever the quotes.
_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[ "]*[=+@-])""")


@dataclass
class Row:
    name: str = ""
    parent: str = ""
    ideleg: str = UNKNOWN
    deleg: str = UNKNOWN
    parent_supports: str = UNKNOWN
    signal: str = ""
    transports: str = ""
    dnssec: str = UNKNOWN
    agrees_with_ns: str = ""
    error: str = ""

    def cells(self) -> list[str]:
        """Printable ASCII, with an apostrophe before anything that could be taken for a formula."""
        return [_FORMULA.sub("'", _in_ascii(value)) for value in vars(self).values()]


COLUMNS = [field.name for field in fields(Row)]


def _in_ascii(text: str) -> str:
    return re.sub(r"[^ -~]", lambda odd: ascii(odd[0])[1:-1], text)
