"""What sets one service apart from the other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from twisted.internet.defer import Deferred, succeed

from ideleg_twisted.service.control.commands import ControlCommand
from ideleg_twisted.service.control.messages import Outcome
from ideleg_twisted.service.monitoring.samples import Samples, combined
from ideleg_twisted.service.reloads.reload import Reload
from ideleg_twisted.wire.exchange import Responder

# Gives a command, with its arguments, to every other worker. Fires when the main process has it.
Broadcast = Callable[..., Deferred[Any]]


class Workers:
    """Gives one of a role's `commands` to every worker, at once. As it stands, there are none."""

    def __bool__(self) -> bool:
        return False

    def tell(self, command: str, *arguments: Any) -> None:
        """Nothing waits for it."""

    def ask(self, command: str, *arguments: Any) -> Deferred[bool]:
        """Says whether all have carried it out."""
        return succeed(True)


class Role:
    """Made once, with privileges. Each worker runs the copy that it inherits."""

    responder: Responder
    commands: Mapping[str, Callable[..., Any]] = {}  # what other processes may ask of a worker
    control_commands: Mapping[str, ControlCommand] = {}  # beside `status` and `reload`

    async def start_main(self, workers: Workers) -> None:
        """In the main process, without privileges. Until it ends, no worker is forked.

        Queries wait in their sockets meanwhile.
        """

    async def stop_main(self) -> None:
        """In the main process, before the workers stop."""

    def start(self, is_leader: bool, broadcast: Broadcast | None) -> None:
        """Queries are about to come. One of the processes that answer them is the leader."""

    async def stop(self) -> None:
        """No more queries will come."""

    async def reload(self, reload: Reload) -> None:
        """In the main process: read files anew and update the workers."""

    async def samples(self) -> Samples:
        raise NotImplementedError

    def main_samples(self) -> Samples:
        """What only the main process counts."""
        return {}

    async def status(self) -> Any:
        """One worker's part in `status`."""
        return await self.samples()

    def describe(self, statuses: Sequence[Any]) -> Outcome:
        """In the main process: what `status` says of all the workers' parts."""
        data = {key[0]: value for key, value in combined(statuses).items() if len(key) == 1}
        return Outcome([f"{name.replace('_', ' ')}: {value}" for name, value in data.items()], data)
