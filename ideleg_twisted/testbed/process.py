"""A testbed in a process of its own, for callers that run no reactor."""

from __future__ import annotations

import contextlib
import json
import subprocess
import sys
import threading
from typing import Any, Self

import dns.exception
import dns.message
import dns.name
from dns.rdatatype import RdataType

from ideleg_twisted.records import types
from ideleg_twisted.testbed.builtin import REPORT
from ideleg_twisted.testbed.description import ReceivedQuery, TestbedError, require_text

_TIMEOUT = 30  # seconds


class TestbedProcess:
    """A running `Testbed` and a resolver in front of it. Calls block. Raises `TestbedError`.

    It ends with `stop`, with its `with` block, or with the process that started it.
    """

    __test__ = False  # pytest collects classes by their name

    def __init__(self, description: str = REPORT) -> None:
        require_text(description)
        self._lock = threading.Lock()  # replies come in the order of requests
        command = [sys.executable, "-P", "-m", "ideleg_twisted.testbed.process_main"]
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

    def resolve(
        self,
        name: str | bytes | dns.name.Name,
        type: str | int = "A",
        *,
        record_type: str | int | None = None,
    ) -> dns.message.Message:
        """The reply of the testbed's validating resolver. `record_type` is the same as `type`."""
        from dns.query import tcp  # loads aioquic

        wanted = type if record_type is None else record_type
        if not isinstance(name, str | bytes | dns.name.Name) or not isinstance(wanted, str | int):
            raise TypeError(f"expected a name and a record type, not {name!r} and {wanted!r}")
        try:
            rtype = types.from_text(wanted) if isinstance(wanted, str) else wanted
            text = name.decode() if isinstance(name, bytes) else name
            query = dns.message.make_query(text, RdataType.make(rtype), want_dnssec=True)
        except (ValueError, dns.exception.DNSException) as error:
            raise TestbedError(f"cannot ask for {name!r} of type {wanted!r}: {error}") from None
        if self._child.poll() is not None:  # its port may be another's by now
            raise self._ended()
        host, port = self.resolver_address
        try:
            return tcp(query, host, _TIMEOUT, port)
        except (OSError, EOFError, dns.exception.Timeout) as error:
            raise TestbedError(f"the testbed's resolver gave no reply: {error}") from None

    def stop(self) -> None:
        assert self._child.stdin and self._child.stdout
        with contextlib.suppress(BrokenPipeError):
            self._child.stdin.close()
        self._child.stdout.close()
        try:
            self._child.wait(_TIMEOUT)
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
            with self._lock:
                self._child.stdin.write(json.dumps(text).encode() + b"\n")
                self._child.stdin.flush()
                return json.loads(self._child.stdout.readline())
        except (OSError, ValueError):
            self.stop()
            raise self._ended() from None

    def _ended(self) -> TestbedError:
        status = self._child.returncode
        how = f" with status {status}: see its standard error" if status else ""
        return TestbedError(f"the testbed's process has ended{how}")
