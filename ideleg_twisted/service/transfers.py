"""Zone transfers and NOTIFY as a service: the logic of `authority.transfers`, made to run."""

from __future__ import annotations

import ipaddress
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dns.rdata
from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.authority.transfers.handler import RequestHandler
from ideleg_twisted.authority.transfers.incoming import PrimaryClient
from ideleg_twisted.authority.transfers.key_file import parse_key_file
from ideleg_twisted.authority.transfers.keyring import Keyring
from ideleg_twisted.authority.transfers.notifier import Notifier
from ideleg_twisted.authority.transfers.replica import Replica
from ideleg_twisted.authority.transfers.secondary import Secondary, Surroundings
from ideleg_twisted.service import values
from ideleg_twisted.service.transfers_network import SocketPeerNetwork
from ideleg_twisted.service.transfers_store import DirectoryStore
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.wire.exchange import Endpoint
from ideleg_twisted.wire.query import Query
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.text import read_text

COUNTERS = (
    "transfers_out",
    "transfers_refused",
    "transfers_in",
    "refresh_failures",
    "notifies_in",
    "notifies_out",
    "notify_failures",
    "tsig_failures",
)

log = Logger("ideleg.transfers")


class SecondaryZone(NamedTuple):
    origin: bytes
    primary: Endpoint


@dataclass(frozen=True, slots=True)
class TransferSettings:
    secondaries: Sequence[SecondaryZone] = ()
    allow: AddressSet = field(default_factory=AddressSet)
    notify: Sequence[Endpoint] = ()
    key_file: str | None = None
    directory: str = os.curdir
    interfaces: Sequence[str] = ()  # the addresses that we serve on


def parse_peer(text: str) -> Endpoint:
    """Read `IP[:PORT]`. An IPv6 address needs brackets before a port. Raises `ValueError`."""
    has_port = text.count(":") == 1 or "]:" in text
    peer = Endpoint(*values.address_and_port(text)) if has_port else Endpoint(values.address(text))
    address = ipaddress.ip_address(peer.address)
    if not peer.port or address.is_unspecified or address.is_multicast:
        raise ValueError(f"{text!r} is not the address of one server")
    return peer


def parse_secondary(text: str) -> SecondaryZone:
    """Read `IP[:PORT]/DOMAIN`. Raises `ValueError`."""
    peer, slash, domain = text.partition("/")
    if not slash:
        raise ValueError(f"{text!r} is not IP[:PORT]/DOMAIN")
    return SecondaryZone(values.zone_name(domain), parse_peer(peer))


class TransferService(Service):
    """Also the `TransferHandler` of the responder that it is attached to.

    Among worker processes one is the `leader`, which alone asks primaries and writes copies.
    `broadcast` carries a line to `receive` in all the others. Both are set before `attach`.
    """

    def __init__(
        self,
        reactor: Any,
        settings: TransferSettings,
        leader: bool = True,
        broadcast: Callable[[str], None] | None = None,
    ) -> None:
        """Raises `ValueError` if the key file is unusable."""
        self.leader = leader
        self.broadcast = broadcast
        self.statistics = Counter(dict.fromkeys(COUNTERS, 0))
        self._reactor = reactor
        self._settings = settings
        self._keyring = _read_keys(settings.key_file)
        self._primaries: dict[bytes, list[Endpoint]] = {}
        for origin, primary in dict.fromkeys(settings.secondaries):
            self._primaries.setdefault(origin, []).append(primary)
        self.origins = frozenset(self._primaries)
        self._secondaries: dict[bytes, Secondary] = {}
        self._to_primaries = SocketPeerNetwork(reactor)
        self._to_secondaries = SocketPeerNetwork(reactor, settings.interfaces)
        self._notifier = Notifier(
            settings.notify, self._to_secondaries, self._keyring, reactor, self.statistics
        )
        if self.origins:
            # A transfer may bring any type, when we no longer have the right to import its module.
            dns.rdata.load_all_types(disable_dynamic_load=False)

    def attach(self, responder: AuthorityResponder) -> None:
        """Give the responder the saved copies. This blocks."""
        self._responder = responder
        self._handler = RequestHandler(
            responder.zones.get,
            self._settings.allow,
            self._keyring,
            self._primaries,
            self._notified,
            self._reactor.seconds,
            self.statistics,
        )
        store = DirectoryStore(self._reactor, self._settings.directory)
        client = PrimaryClient(self._to_primaries, self._keyring, self._reactor)
        around = Surroundings(client, store, self._reactor, self.statistics, self._confirmed)
        for origin, primaries in self._primaries.items():
            replica = Replica(origin, responder, self._reactor)
            if copy := store.load_now(origin):
                replica.confirm(*copy)
            self._secondaries[origin] = Secondary(replica, primaries, around)

    def handle(
        self,
        query: Query,
        packet: bytes,
        client: str,
        transport: str,
        answer: Callable[[Query], bytes],
    ) -> bytes | Iterator[bytes]:
        return self._handler.handle(query, packet, client, transport, answer)

    def startService(self) -> None:
        Service.startService(self)
        if self.leader:
            self._share_all()
        elif self.origins:
            self._tell("hello")
        self._check_zones()

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        self._notifier.stop()
        for secondary in reversed(self._secondaries.values()):
            secondary.stop()
        return self._to_primaries.closed()

    def reload(self) -> None:
        """To be called once the responder has its reloaded zones."""
        self.reload_keys()
        if self.running:
            self._check_zones()

    def reload_keys(self) -> None:
        try:
            self._keyring.replace_with(_read_keys(self._settings.key_file))
        except ValueError as error:
            log.error("Keeping the old TSIG keys: {cause}", cause=str(error))

    def receive(self, line: str) -> None:
        """Take a line that another worker has broadcast."""
        if not self.running:
            return  # starting makes up for whatever is missed
        match line.split():
            case ["hello"] if self.leader:
                self._share_all()
            case ["notified", origin] if self.leader:
                self._secondaries[bytes.fromhex(origin)].refresh()
            case ["serving", origin, serial, at] if not self.leader:
                self._secondaries[bytes.fromhex(origin)].follow(int(serial), float(at))

    def _check_zones(self) -> None:
        self._notifier.announce_all(self._responder.zones)
        if self.leader:
            for secondary in self._secondaries.values():
                secondary.refresh()

    def _notified(self, origin: bytes) -> None:
        if not self.leader:
            self._tell(f"notified {origin.hex()}")
        elif self.running:
            self._secondaries[origin].refresh()

    def _confirmed(self, replica: Replica) -> None:
        if self.leader:
            self._share(replica)
        # Every worker notifies. A secondary that asked one which did not yet have the new version
        # is thus told again.
        if replica.zone is not None and replica.is_served:
            self._notifier.announce(replica.zone)

    def _share_all(self) -> None:
        for secondary in self._secondaries.values():
            self._share(secondary.replica)

    def _share(self, replica: Replica) -> None:
        if replica.zone is not None and replica.is_served:
            self._tell(
                f"serving {replica.origin.hex()} {replica.zone.serial} {replica.confirmed_at}"
            )

    def _tell(self, line: str) -> None:
        if self.broadcast is not None:
            self.broadcast(line)


def _read_keys(file: str | None) -> Keyring:
    try:
        return Keyring() if file is None else parse_key_file(read_text(file), file)
    except ZoneError as error:
        raise ValueError(str(error)) from None
