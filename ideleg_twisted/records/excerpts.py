"""Text from a file or the network, cut to a length that an error message can carry."""

from __future__ import annotations

MAX_QUOTED = 80  # characters of one word


def shortened(text: str, limit: int) -> str:
    """The start and the end, which is where a message says what is wrong."""
    if len(text) <= limit:
        return text
    return f"{text[: limit * 2 // 3]}...{text[-(limit // 3 - 3) :]}"


def quoted(text: str) -> str:
    return repr(text) if len(text) <= MAX_QUOTED else f"{text[:MAX_QUOTED]!r}..."
