"""What RFC 9461 §5 asks of a `dohpath`: a relative URI template with the variable `dns`."""

from __future__ import annotations

import re

from ideleg_twisted.records.excerpts import quoted

MAX_DOHPATH = 255  # our own limit, since a resolver keeps it with the delegation

_EXPRESSION = re.compile(r"\{([+#./;?&]?)([^{}]*)\}")  # RFC 6570 §2.2
_VARIABLE = re.compile(r"((?:[\w.]|%[0-9A-Fa-f]{2})+)(?:\*|:[1-9]\d{0,3})?", re.ASCII)
_NOT_IN_A_PATH = re.compile(r"""[\x00-\x20\x7f"<>\\^`{|}#]|%(?![0-9A-Fa-f]{2})""")


def dohpath_fault(value: bytes) -> str | None:
    """Why the value cannot be used; None if it is sound."""
    try:
        template = value.decode()
    except UnicodeError:
        return "dohpath is not UTF-8"
    if len(value) > MAX_DOHPATH:
        return f"dohpath is longer than {MAX_DOHPATH} octets"
    if not template.startswith("/"):
        return f"dohpath {quoted(template)} does not begin with /"
    variables = [
        _VARIABLE.fullmatch(variable)
        for _, listed in _EXPRESSION.findall(template)
        for variable in listed.split(",")
    ]
    if (
        not all(variables)
        or "{#" in template
        or _NOT_IN_A_PATH.search(_EXPRESSION.sub("", template))
    ):
        return f"dohpath {quoted(template)} is not a URI template for a path"
    if not any(variable and variable[1] == "dns" for variable in variables):
        return f"dohpath {quoted(template)} lacks the variable dns, as in /dns-query{{?dns}}"
    return None
