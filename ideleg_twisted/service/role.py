"""What sets one service apart from the other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from twisted.internet.defer import Deferred

from ideleg_twisted.service.monitoring.samples import Samples
from ideleg_twisted.wire.exchange import Responder

# Gives a command, with its arguments, to every other worker. Fires when the main process has it.
Broadcast = Callable[..., Deferred[Any]]


class Workers(Protocol):
    """Gives one of a role's `commands` to every worker."""

    def tell(self, command: str, *arguments: Any) -> None: ...

    async def ask(self, command: str, *arguments: Any) -> bool: ...


class Role(Protocol):
    """Made once, with privileges. Each worker runs the copy that it inherits."""

    responder: Responder
    commands: Mapping[str, Callable[..., Any]]  # what other processes may ask of a worker's copy

    def prepare_for_workers(self) -> None:
        """In the main process, without privileges: read what else the workers are to inherit."""

    def start(self, is_leader: bool, broadcast: Broadcast | None) -> None:
        """Queries are about to come. One of the processes that answer them is the leader."""

    async def stop(self) -> None:
        """No more queries will come."""

    async def reload(self, workers: Workers | None) -> bool:
        """In the main process: read files anew and update the workers. Whether all went well."""

    async def samples(self) -> Samples: ...
