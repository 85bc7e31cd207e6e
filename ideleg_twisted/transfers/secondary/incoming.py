"""Getting a zone from a primary: its serial, its records, and the zone that they make."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from twisted.internet.defer import TimeoutError as DeferredTimeoutError
from twisted.internet.interfaces import IReactorTime

from ideleg_twisted.records import types
from ideleg_twisted.records.embedded_names import canonical_rdata
from ideleg_twisted.records.rrset import describe, soa_serial
from ideleg_twisted.transfers.keyring import Keyring
from ideleg_twisted.transfers.requests import PeerNetwork, Record, Request, TransferError
from ideleg_twisted.wire import header
from ideleg_twisted.wire.exchange import Endpoint, ExchangeError
from ideleg_twisted.wire.header import RECORD_HEAD
from ideleg_twisted.zone.content import ZoneContent
from ideleg_twisted.zone.files.builder import Builder, warn_of_missing_apex_ns
from ideleg_twisted.zone.files.odd_data import report_odd_data
from ideleg_twisted.zone.files.report import Listener, Report
from ideleg_twisted.zone.files.words import MAX_TTL
from ideleg_twisted.zone.index import Zone

MAX_RECORDS = 5_000_000
MAX_OCTETS = 512 << 20  # without compression, as the records are held
MAX_DURATION = 3600  # seconds, as are the next three
MESSAGE_TIMEOUT = 30
UDP_TIMEOUT = 2
TCP_TIMEOUT = 5


class IncomingTransfer:
    """Collects the records of a full transfer, between its two SOA records (RFC 5936 §2.2)."""

    def __init__(self, origin: bytes, request: Request) -> None:
        self.records: list[Record] = []  # the SOA is the first
        self._origin = origin
        self._request = request
        self._octets = 0

    def receive(self, message: bytes) -> bool:
        """Take a message, and say whether it was the last. Raises `TransferError`."""
        flags, answer = self._request.check(message)
        if flags & header.TC:
            raise TransferError("a message is truncated")
        if not self.records:
            if not answer or not answer[0].is_soa_of(self._origin):
                raise TransferError("the transfer does not begin with the zone's SOA")
            self.records.append(answer.pop(0))
        for record in answer:
            if record.is_soa_of(self._origin):
                self._check_end(record, record is answer[-1])
                return True
            self._add(record)
        return False

    def _add(self, record: Record) -> None:
        self._octets += len(record.name) + RECORD_HEAD.size + len(record.rdata)
        if self._octets > MAX_OCTETS:
            raise TransferError(f"the zone is larger than {MAX_OCTETS} octets")
        if len(self.records) >= MAX_RECORDS:
            raise TransferError(f"the zone has more than {MAX_RECORDS} records")
        self.records.append(record)

    def _check_end(self, soa: Record, is_last: bool) -> None:
        first = self.records[0]
        if canonical_rdata(types.SOA, soa.rdata) != canonical_rdata(types.SOA, first.rdata):
            raise TransferError("the SOA changed during the transfer")
        if not is_last:
            raise TransferError("records follow the closing SOA")
        self._request.check_end()


class PrimaryClient:
    """Both questions fail with a `TransferError` or an `ExchangeError`."""

    def __init__(self, network: PeerNetwork, keyring: Keyring, clock: IReactorTime) -> None:
        self._network = network
        self._keyring = keyring
        self._clock = clock

    async def serial(self, primary: Endpoint, origin: bytes) -> int:
        try:
            request = self._request(primary, origin, types.SOA)
            reply = await self._network.ask(primary, request.packet, UDP_TIMEOUT)
            return _serial_from(request, reply, origin)
        except (ExchangeError, TransferError):
            # A datagram may have been lost, truncated, rate limited or forged. TCP settles it.
            request = self._request(primary, origin, types.SOA)
        replies: list[bytes] = []

        def keep(reply: bytes) -> bool:
            replies.append(reply)
            return True

        await self._network.stream(primary, request.packet, keep, TCP_TIMEOUT)
        return _serial_from(request, replies[0], origin)

    async def records(
        self, primary: Endpoint, origin: bytes, progress: Callable[[int], None]
    ) -> list[Record]:
        """The whole zone, SOA first. `progress` is told the size of each message."""
        request = self._request(primary, origin, types.AXFR)
        transfer = IncomingTransfer(origin, request)

        def receive(message: bytes) -> bool:
            progress(len(message))
            return transfer.receive(message)

        done = self._network.stream(primary, request.packet, receive, MESSAGE_TIMEOUT)
        try:
            await done.addTimeout(MAX_DURATION, self._clock)
        except DeferredTimeoutError:
            raise TransferError(f"the transfer took more than {MAX_DURATION} s") from None
        return transfer.records

    def _request(self, primary: Endpoint, origin: bytes, rtype: int) -> Request:
        key = self._keyring.key_for(primary.address, origin)
        return Request(origin, rtype, key, self._clock.seconds)


def _serial_from(request: Request, reply: bytes, origin: bytes) -> int:
    flags, answer = request.check(reply)
    soas = [record for record in answer if record.is_soa_of(origin)]
    if not soas or not flags & header.AA:
        raise TransferError("the server is not authoritative for the zone")
    return soa_serial(soas[0].rdata)


def build_zone(origin: bytes, records: Iterable[Record], warn: Listener) -> Zone:
    """Nothing is added: the primary decides what the zone holds. Raises `ZoneError`.

    Records that no zone can hold, or not this one, are left out with a warning. Reading the
    messages has checked addresses and names; any other data is kept, whatever it is.
    """
    report = Report(warn)
    builder = Builder(origin, report, drops_surplus=True)
    builder.add_all(_zone_data(records, report))
    content = ZoneContent(origin, builder.finish())
    warn_of_missing_apex_ns(content, warn)
    return Zone(content)


def _zone_data(
    records: Iterable[Record], report: Report
) -> Iterator[tuple[bytes, int, int, bytes]]:
    for name, rtype, ttl, rdata, rclass in records:
        if rclass != types.CLASS_IN:
            report.warn(f"{describe(name, rtype)} is not of class IN, and is left out")
        elif types.is_meta(rtype):
            report.warn(f"{describe(name, rtype)} cannot be in a zone, and is left out")
        else:
            report_odd_data(name, rtype, rdata, report)
            yield name, rtype, ttl if ttl <= MAX_TTL else 0, rdata  # RFC 2181 §8
