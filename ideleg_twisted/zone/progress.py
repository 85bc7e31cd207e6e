"""How long work on a zone lets its caller show progress."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Protocol, TypeVar

Item = TypeVar("Item")


class Track(Protocol):
    def __call__(self, items: Collection[Item], description: str, /) -> Iterable[Item]: ...


def untracked(items: Collection[Item], description: str, /) -> Iterable[Item]:
    return items
