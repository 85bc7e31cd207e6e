"""The Twisted service: start, SIGHUP and shutdown, with or without workers."""

from __future__ import annotations

import signal
from collections import Counter
from collections.abc import Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.service.monitoring.samples import Samples, labelled
from ideleg_twisted.service.process import heed_one_stop_signal, tell_systemd
from ideleg_twisted.service.reloads import sighup
from ideleg_twisted.service.reloads.fixed_files import FixedFiles
from ideleg_twisted.service.role import all_succeed
from ideleg_twisted.service.server import Server, reload_certificate
from ideleg_twisted.service.workers.pool import WorkerPool
from ideleg_twisted.transport.listeners import Certificate
from ideleg_twisted.zone.background import in_background

if TYPE_CHECKING:
    from ideleg_twisted.service.monitoring.metrics import MetricsEndpoint

_log = Logger("ideleg")


class DnsService(Service):
    def __init__(
        self,
        reactor: Any,
        servers: Sequence[Server],
        certificate: Certificate | None,
        metrics: MetricsEndpoint | None,
        fixed_files: FixedFiles,
    ) -> None:
        self.addresses = servers[0].listeners.addresses
        self._fixed_files = fixed_files
        self._reactor = reactor
        self._role = servers[0].role
        self._certificate = certificate
        self._metrics = metrics
        self._pool = WorkerPool(reactor, servers, certificate) if len(servers) > 1 else None
        self._answering = self._pool or servers[0]
        self._reloads: Counter[str] = Counter()
        self._is_reloading = self._reload_again = self._has_sighup = False
        self._earlier_handler: Any = None

    def startService(self) -> None:
        Service.startService(self)
        if sighup.can_handle():
            self._earlier_handler = signal.signal(signal.SIGHUP, self._on_sighup)
            self._reactor.callWhenRunning(heed_one_stop_signal, self._reactor)
            if sighup.has_come():  # perhaps for a file that had been read by then
                self._reactor.callLater(0, self.reload)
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
        if self._earlier_handler is not None and signal.getsignal(signal.SIGHUP) == self._on_sighup:
            signal.signal(signal.SIGHUP, self._earlier_handler)

    def _on_sighup(self, number: int, frame: FrameType | None) -> None:
        if not self._has_sighup:  # a burst must not queue up in the reactor
            self._has_sighup = True
            self._reactor.callFromThread(self.reload)
        if callable(self._earlier_handler):  # another service in this process
            self._earlier_handler(number, frame)

    def reload(self) -> None:
        """Requests that come during a reload lead to one more, which sees the latest files."""
        self._has_sighup, self._reload_again = False, True
        if not self._is_reloading:
            self._is_reloading = True
            Deferred.fromCoroutine(self._keep_reloading())

    async def _keep_reloading(self) -> None:
        while self._reload_again and self.running:
            self._reload_again = False
            is_complete = await self._reload_once()
            self._reloads["success" if is_complete else "failure"] += 1
            how = "" if is_complete else ", with errors"
            _log.info("Reload finished{how}", how=how)
            tell_systemd(f"STATUS=Reload finished{how}")
        self._is_reloading = False

    async def _reload_once(self) -> bool:
        """Whether nothing old had to stay. No part is stopped or held up by another."""
        parts = self._reload_certificate(), self._role.reload(self._pool), self._check_files()
        return await all_succeed(parts)

    async def _reload_certificate(self) -> bool:
        if self._certificate is None:
            return True
        if not reload_certificate(self._certificate):
            return False
        return self._pool is None or await self._pool.ask("reload_certificate")

    async def _check_files(self) -> bool:
        if not self._fixed_files:
            return True
        return await in_background(self._reactor, self._fixed_files.are_unchanged)

    async def _samples(self) -> Samples:
        reloads = labelled("reloads", self._reloads, ("success", "failure"))
        return reloads | await self._answering.samples()
