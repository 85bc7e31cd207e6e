"""The other end of `TestbedProcess`: a line of JSON out for each line in, until input ends."""

from __future__ import annotations

import contextlib
import json
import sys
import traceback
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.stdio import StandardIO
from twisted.protocols.basic import LineOnlyReceiver

from ideleg_twisted.testbed.description import TestbedError
from ideleg_twisted.testbed.run_reactor import run_to_end
from ideleg_twisted.testbed.running import Testbed


class _Requests(LineOnlyReceiver):
    """The first request is the description. Every later one asks for the queries."""

    delimiter = b"\n"
    MAX_LENGTH = sys.maxsize  # the sender is the process that started this one

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self.testbed: Testbed | None = None
        self.ended: Deferred[None] = Deferred()

    def lineReceived(self, line: bytes) -> None:
        try:
            reply = list(self.testbed.queries) if self.testbed else self._start(json.loads(line))
        except TestbedError as error:
            reply = {"error": str(error)}
        except Exception as error:  # the caller would otherwise learn only that this process ended
            traceback.print_exc()
            reply = {"error": f"the testbed's process failed: {error!r}"}
        self.sendLine(json.dumps(reply).encode())  # type: ignore[no-untyped-call]

    def connectionLost(self, reason: object = None) -> None:
        if not self.ended.called:
            self.ended.callback(None)

    def _start(self, description: str) -> dict[str, Any]:
        self.testbed = testbed = Testbed(self._reactor, description)
        testbed.start()
        return {
            "port": testbed.port,
            "addresses": testbed.addresses,
            "options": testbed.options,
            "arguments": testbed.arguments,
            "resolver_address": testbed.serve(),
        }


async def _serve(reactor: Any) -> None:
    requests = _Requests(reactor)
    StandardIO(requests, reactor=reactor)
    try:
        await requests.ended
    finally:
        if requests.testbed:
            await requests.testbed.stop()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        run_to_end(_serve)
