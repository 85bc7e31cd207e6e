"""The conversation between the main process and a worker, over a socket pair of their own."""

from __future__ import annotations

import itertools
import pickle
import socket
from collections.abc import Callable, Mapping
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.protocol import Factory, connectionDone
from twisted.logger import Logger
from twisted.protocols.basic import Int32StringReceiver
from twisted.python.failure import Failure

_log = Logger("ideleg.workers")


class Channel(Int32StringReceiver):
    """Each side gives the other commands. Both are one program, so pickle is safe here."""

    MAX_LENGTH = 2**31

    def __init__(self, commands: Mapping[str, Callable[..., Any]]) -> None:
        self.closed: Deferred[None] = Deferred()
        self.is_backed_up = False
        self._commands = commands
        self._waiting: dict[int, Deferred[Any]] = {}
        self._numbers = itertools.count(1)

    def attach(self, reactor: Any, end: socket.socket) -> None:
        with end:
            end.setblocking(False)
            factory = Factory.forProtocol(lambda: self)
            transport = reactor.adoptStreamConnection(end.fileno(), end.family, factory)
        transport.registerProducer(self, True)

    def tell(self, command: str, *arguments: Any) -> None:
        self._send(0, command, arguments)

    def ask(self, command: str, *arguments: Any) -> Deferred[Any]:
        """Fires with the command's result; with False if that failed or the other side is gone."""
        number = next(self._numbers)
        answer = self._waiting[number] = Deferred()
        self._send(number, command, arguments)
        if self.closed.called:
            self._waiting.pop(number).callback(False)
        return answer

    def _send(self, number: int, command: str | None, content: Any) -> None:
        if not self.closed.called:
            Int32StringReceiver.sendString(self, pickle.dumps((number, command, content)))

    def stringReceived(self, string: bytes) -> None:
        number, command, content = pickle.loads(string)
        if command is None:
            self._waiting.pop(number).callback(content)
            return
        Deferred.fromCoroutine(self._carry_out(number, command, content))

    async def _carry_out(self, number: int, command: str, arguments: Any) -> None:
        result: Any = False
        with _log.failuresHandled("{name} failed", name=command):
            result = await maybeDeferred(self._commands[command], *arguments)
        if number:
            self._send(number, None, result)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.closed.callback(None)
        while self._waiting:
            self._waiting.popitem()[1].callback(False)

    # The transport calls these as its buffer fills and empties.

    def pauseProducing(self) -> None:
        self.is_backed_up = True

    def resumeProducing(self) -> None:
        self.is_backed_up = False

    def stopProducing(self) -> None:
        self.is_backed_up = False
