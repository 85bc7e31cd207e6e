"""Running the parts of a reload side by side."""

from __future__ import annotations

from collections.abc import Coroutine, Iterable
from typing import Any

from twisted.internet.defer import Deferred, DeferredList
from twisted.logger import Logger

_log = Logger("ideleg")


async def all_succeed(parts: Iterable[Coroutine[Any, Any, bool]]) -> bool:
    """Every part runs to its end, whatever becomes of the others."""
    results = await DeferredList([Deferred.fromCoroutine(_attempt(part)) for part in parts])
    return all(has_succeeded for _, has_succeeded in results)


async def _attempt(part: Coroutine[Any, Any, bool]) -> bool:
    with _log.failuresHandled("Part of the reload failed"):
        return await part
    return False
