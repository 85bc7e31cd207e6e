"""The Twisted service: start, SIGHUP and shutdown, with or without workers."""

from __future__ import annotations

import signal
import threading
from collections import Counter
from collections.abc import Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.service.process import heed_one_stop_signal, tell_systemd
from ideleg_twisted.service.samples import Samples, labelled
from ideleg_twisted.service.server import Server, reload_certificate
from ideleg_twisted.service.workers import WorkerPool
from ideleg_twisted.transport.listeners import Certificate

if TYPE_CHECKING:
    from ideleg_twisted.service.metrics import MetricsEndpoint

_log = Logger("ideleg")


class DnsService(Service):
    def __init__(
        self,
        reactor: Any,
        servers: Sequence[Server],
        certificate: Certificate | None,
        metrics: MetricsEndpoint | None,
    ) -> None:
        self.addresses = servers[0].listeners.addresses
        self._reactor = reactor
        self._role = servers[0].role
        self._certificate = certificate
        self._metrics = metrics
        self._pool = WorkerPool(reactor, servers, certificate) if len(servers) > 1 else None
        self._answering = self._pool or servers[0]
        self._reloads: Counter[str] = Counter()
        self._is_reloading = self._reload_again = False
        self._earlier_handler: Any = None

    def startService(self) -> None:
        Service.startService(self)
        if hasattr(signal, "SIGHUP") and threading.current_thread() is threading.main_thread():
            self._earlier_handler = signal.signal(signal.SIGHUP, self._on_hangup)
            self._reactor.callWhenRunning(heed_one_stop_signal, self._reactor)
        self._answering.start()
        if self._metrics:
            self._metrics.start(self._samples)
        _log.info("Listening on {addresses}", addresses=", ".join(map(str, self.addresses)))
        tell_systemd("READY=1")

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        await self._answering.stop()
        if self._metrics:
            await self._metrics.stop()
        if self._earlier_handler is not None and signal.getsignal(signal.SIGHUP) == self._on_hangup:
            signal.signal(signal.SIGHUP, self._earlier_handler)

    def _on_hangup(self, number: int, frame: FrameType | None) -> None:
        self._reactor.callFromThread(self.reload)
        if callable(self._earlier_handler):  # another service in this process
            self._earlier_handler(number, frame)

    def reload(self) -> None:
        """Requests that come during a reload lead to one more, which sees the latest files."""
        self._reload_again = True
        if not self._is_reloading:
            self._is_reloading = True
            Deferred.fromCoroutine(self._keep_reloading())

    async def _keep_reloading(self) -> None:
        while self._reload_again and self.running:
            self._reload_again = is_complete = False
            with _log.failuresHandled("The reload failed"):
                is_complete = await self._reload_certificate() & await self._role.reload(self._pool)
            self._reloads["success" if is_complete else "failure"] += 1
            _log.info("Reload finished{how}", how="" if is_complete else ", with errors")
        self._is_reloading = False

    async def _reload_certificate(self) -> bool:
        if self._certificate is None:
            return True
        is_loaded = reload_certificate(self._certificate)
        if is_loaded and self._pool:
            await self._pool.ask("reload_certificate")
        return is_loaded

    async def _samples(self) -> Samples:
        reloads = labelled("reloads", self._reloads, ("success", "failure"))
        return reloads | await self._answering.samples()
