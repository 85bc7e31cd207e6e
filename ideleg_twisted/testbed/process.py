"""A testbed in a process of its own, for callers that run no reactor."""

from __future__ import annotations

import contextlib
import json
import subprocess
import sys
from typing import Any, Self

import dns.message

from ideleg_twisted.testbed.builtin import REPORT
from ideleg_twisted.testbed.description import ReceivedQuery, TestbedError

_PATIENCE = 30  # seconds


class TestbedProcess:
    """A running `Testbed` and a resolver in front of it. Calls block. Raises `TestbedError`.

    It ends with `stop`, with its `with` block, or with the process that started it.
    """

    __test__ = False  # pytest collects classes by their name

    def __init__(self, description: str = REPORT) -> None:
        command = [sys.executable, "-P", "-m", "ideleg_twisted.testbed.child"]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        try:
            facts = self._request(description)
            if "error" in facts:
                raise TestbedError(facts["error"])
        except BaseException:
            self.stop()
            raise
        self.port: int = facts["port"]
        self.addresses: dict[str, str] = facts["addresses"]
        self.options: dict[str, Any] = facts["options"]
        self.arguments: list[str] = facts["arguments"]
        self.resolver_address: tuple[str, int] = tuple(facts["resolver_address"])

    @property
    def queries(self) -> list[ReceivedQuery]:
        """What the servers have been asked so far, oldest first."""
        return [ReceivedQuery(*fields) for fields in self._request("queries")]

    def resolve(self, name: str, record_type: str = "A") -> dns.message.Message:
        """The reply of the testbed's validating resolver."""
        from dns.query import tcp  # loads aioquic

        query = dns.message.make_query(name, record_type, want_dnssec=True)
        host, port = self.resolver_address
        return tcp(query, host, _PATIENCE, port)

    def stop(self) -> None:
        assert self._child.stdin and self._child.stdout
        with contextlib.suppress(BrokenPipeError):
            self._child.stdin.close()
        self._child.stdout.close()
        try:
            self._child.wait(_PATIENCE)
        except subprocess.TimeoutExpired:
            self._child.kill()
            self._child.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def _request(self, text: str) -> Any:
        assert self._child.stdin and self._child.stdout
        try:
            self._child.stdin.write(json.dumps(text).encode() + b"\n")
            self._child.stdin.flush()
            return json.loads(self._child.stdout.readline())
        except (OSError, ValueError):
            raise TestbedError("the testbed's process has ended") from None
