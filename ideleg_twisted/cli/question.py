"""The `NAME [TYPE]` words that query and trace share."""

from __future__ import annotations

from ideleg_twisted.cli.console import CommandError
from ideleg_twisted.records import names, types


def read_question(words: list[str]) -> tuple[bytes, int]:
    """As with dig, a type may come before a name with a dot, and IN beside the two."""
    for word in words:
        if word.startswith("+"):
            raise CommandError(f"{word} is an option of dig: --help lists those of this command")
    classes = [at for at, word in enumerate(words) if word.upper() == "IN"]
    if classes and len(words) == 3:  # otherwise it is the top-level domain
        words = [word for at, word in enumerate(words) if at != classes[-1]]
    if len(words) > 2:
        raise CommandError(f"expected a name and a type, not: {' '.join(words)}")
    name, rtype = [*words, "A"][:2]
    if _is_type(name) and "." in rtype:
        name, rtype = rtype, name
    try:
        return names.from_text(name), types.from_text(rtype)
    except ValueError as error:
        raise CommandError(error) from None


def _is_type(word: str) -> bool:
    try:
        types.from_text(word)
    except ValueError:
        return False
    return True
