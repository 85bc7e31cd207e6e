"""Where the reader is in a zone file, and what becomes of the faults that it finds there."""

from __future__ import annotations

from collections.abc import Callable

from ideleg_twisted.zone.content import ZoneError

MAX_WARNINGS = 100  # passed on from one reading of a zone; the rest are counted

Listener = Callable[[ZoneError], None]
Place = tuple[str, int]  # file and line


class Unlisted(ZoneError):
    """Stands for the faults that were only counted."""

    def __init__(self, count: int, noun: str, file: str) -> None:
        super().__init__(f"{count} more {noun} are not listed", file)
        self.count = count


class Limited:
    """A listener that passes on the first faults, and in the end the number of the rest."""

    def __init__(self, listener: Listener | None, limit: int, noun: str) -> None:
        self._listener = listener
        self._left = limit
        self._noun = noun

    def __call__(self, fault: ZoneError) -> None:
        self._left -= 1
        if self._listener and self._left >= 0:
            self._listener(fault)

    def finish(self, file: str) -> None:
        if self._listener and self._left < 0:
            self._listener(Unlisted(-self._left, self._noun, file))


class Report:
    """Without `on_error` the first error is raised; with it, reading goes on at the next entry.

    `reads_dnssec` is for the tools. Unlike a server, they look inside keys, digests and NSEC.
    """

    __slots__ = "_on_error", "_on_warning", "file", "files", "line", "reads_dnssec"

    def __init__(
        self,
        on_warning: Listener | None = None,
        on_error: Listener | None = None,
        *,
        reads_dnssec: bool = False,
    ):
        self.reads_dnssec = reads_dnssec
        self.file = ""
        self.line = 0
        self.files: set[str] = set()  # all that were opened
        self._on_warning = on_warning
        self._on_error = on_error

    @property
    def place(self) -> Place:
        return self.file, self.line

    def warn(self, cause: str, place: Place | None = None) -> None:
        if self._on_warning:
            self._on_warning(ZoneError(cause, *(place or self.place)))

    def error(self, cause: str) -> None:
        if not self._on_error:
            raise ZoneError(cause, *self.place) from None
        self._on_error(ZoneError(cause, *self.place))

    def tolerate(self, cause: str) -> None:
        """An error to whoever collects errors, but no reason to refuse to serve the zone."""
        (self.error if self._on_error else self.warn)(cause)
