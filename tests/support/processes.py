"""Running our services and other people's servers as child processes, on loopback."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dns.exception
import dns.message
import dns.query
import pytest

HOST = "127.0.0.1"
BIN = Path(sys.executable).parent
PATIENCE = 30  # seconds; only a failing test waits this long

# Below the kernel's ephemeral range, and in a block of this process's own, so that neither an
# outgoing socket nor a test in another process takes a port between its choice and its use.
_BLOCK = 200
_ports = itertools.cycle(range(_BLOCK))


def _claim_block():
    """The first port of a block, and the socket whose hold on that port reserves the block."""
    for first in range(12000, 32000, _BLOCK + 1):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind((HOST, first))
        except OSError:
            claim.close()
        else:
            return first + 1, claim
    raise RuntimeError("no block of ports is free")


_first_port, _claim = _claim_block()


def free_port():
    """A port that is free for both UDP and TCP."""
    for offset in itertools.islice(_ports, _BLOCK):
        with (
            contextlib.suppress(OSError),
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            socket.socket() as tcp,
        ):
            udp.bind((HOST, _first_port + offset))
            tcp.bind((HOST, _first_port + offset))
            return _first_port + offset
    raise RuntimeError("no port is free")


def peer(program):
    """The path of another project's program. Without it a test skips, but fails in CI."""
    found = shutil.which(program, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return found


def wait_until(condition, what="the condition"):
    """Poll until `condition()` gives something true, and return that."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def answers(port, host=HOST):
    """Whether a DNS server replies. The question makes no resolver recurse."""
    try:
        dns.query.udp(dns.message.make_query("version.bind", "TXT", "CH"), host, 0.1, port)
    except (OSError, dns.exception.DNSException):
        return False
    return True


@contextlib.contextmanager
def running(command, directory, port=None, host=HOST):
    """Run a server until the block ends. With `port`, wait until it replies there.

    The process has its output in the file `process.log`.
    """
    log = Path(directory, f"{Path(command[0]).name}-{time.monotonic_ns()}.log")
    with log.open("wb") as output:
        process = subprocess.Popen(
            [str(word) for word in command],
            cwd=directory,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    process.log = log
    try:
        if port is not None:
            wait_until(lambda: process.poll() is not None or answers(port, host), command[0])
            assert process.poll() is None, log.read_text()
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def twistd(service, port, *options):
    """The command line of one of our services."""
    return [BIN / "twistd", "-n", "--pidfile=", service, "--port", port, *options]
