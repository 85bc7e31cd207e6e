"""A service's dealings with the system that it runs on."""

from __future__ import annotations

import codecs
import contextlib
import importlib
import os
import pkgutil
import signal
import socket
import sys
from types import FrameType
from typing import Any

import dns.rdata

MAX_OPEN_FILES = 2**20

_CODECS = (
    *("ascii", "charmap", "idna", "latin-1", "unicode-escape"),
    *("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
)
_MODULES = ("twisted.python.threadpool", "twisted.internet.unix", "twisted.internet.process")
# Whole packages: cryptography imports its backend when a key is first used.
_PACKAGES = ("cryptography",)
_ENCRYPTING_PACKAGES = (*_PACKAGES, "ideleg_twisted.transport", "aioquic", "h2")


def allow_more_files() -> None:
    """Every connection and upstream query takes a descriptor, and the usual 1024 are too few."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def import_ahead(encrypted_transports: bool) -> None:
    """Import what is otherwise imported on first use: another user may be unable to read it."""
    dns.rdata.load_all_types(disable_dynamic_load=False)
    for codec in _CODECS:
        codecs.lookup(codec)
    for name in _MODULES:
        importlib.import_module(name)
    for name in _ENCRYPTING_PACKAGES if encrypted_transports else _PACKAGES:
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            importlib.import_module(module.name)


def heed_one_stop_signal(reactor: Any) -> None:
    """Twisted's handlers log a traceback for a second, as comes while we finish our queries."""
    handlers = {signal.SIGINT: reactor.sigInt, signal.SIGTERM: reactor.sigTerm}

    def handle(number: int, frame: FrameType | None) -> None:
        if handler := handlers.get(signal.Signals(number)):
            handlers.clear()
            handler(number, frame)

    for number, handler in list(handlers.items()):
        if signal.getsignal(number) == handler:
            signal.signal(number, handle)


def tell_systemd(state: str) -> None:
    """sd_notify(3), for a unit with Type=notify."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.setblocking(False)
            out.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)
