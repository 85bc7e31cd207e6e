"""Where the reader is in a zone file, and what becomes of the faults that it finds there."""

from __future__ import annotations

from collections.abc import Callable

from ideleg_twisted.zone.content import ZoneError

Listener = Callable[[ZoneError], None]
Place = tuple[str, int]  # file and line


class Report:
    """Without `on_error` the first error is raised; with it, reading goes on at the next entry."""

    __slots__ = "_on_error", "_on_warning", "file", "files", "line"

    def __init__(self, on_warning: Listener | None = None, on_error: Listener | None = None):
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
