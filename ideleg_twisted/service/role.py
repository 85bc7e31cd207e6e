"""What sets one service apart from the other."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, Protocol

from twisted.internet.defer import Deferred, DeferredList
from twisted.logger import Logger

from ideleg_twisted.service.monitoring.samples import Samples
from ideleg_twisted.wire.exchange import Responder

# Gives a command, with its arguments, to every other worker. Fires when the main process has it.
Broadcast = Callable[..., Deferred[Any]]

_log = Logger("ideleg")


class Workers(Protocol):
    """Gives one of a role's `commands` to every worker."""

    def tell(self, command: str, *arguments: Any) -> None: ...

    async def ask(self, command: str, *arguments: Any) -> bool: ...


class Role:
    """Made once, with privileges. Each worker runs the copy that it inherits."""

    responder: Responder
    commands: Mapping[str, Callable[..., Any]] = {}  # what other processes may ask of a worker

    def prepare_for_workers(self) -> None:
        """In the main process, without privileges: read what else the workers are to inherit."""

    def start(self, is_leader: bool, broadcast: Broadcast | None) -> None:
        """Queries are about to come. One of the processes that answer them is the leader."""

    async def stop(self) -> None:
        """No more queries will come."""

    async def reload(self, workers: Workers | None) -> bool:
        """In the main process: read files anew and update the workers. Whether all went well."""
        return True

    async def samples(self) -> Samples:
        raise NotImplementedError


async def all_succeed(parts: Iterable[Coroutine[Any, Any, bool]]) -> bool:
    """Every part of a reload runs to its end, whatever becomes of the others."""
    results = await DeferredList([Deferred.fromCoroutine(_attempt(part)) for part in parts])
    return all(has_succeeded for _, has_succeeded in results)


async def _attempt(part: Coroutine[Any, Any, bool]) -> bool:
    with _log.failuresHandled("Part of the reload failed"):
        return await part
    return False
