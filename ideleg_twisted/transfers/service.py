"""Zone transfers and NOTIFY as a service, for primary and secondary zones alike."""

from __future__ import annotations

import ipaddress
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dns.rdata
from twisted.application.service import Service
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.interfaces import IDelayedCall

from ideleg_twisted.authority.responder import AuthorityResponder
from ideleg_twisted.options import values
from ideleg_twisted.transfers.key_file import parse_key_file
from ideleg_twisted.transfers.keyring import Keyring
from ideleg_twisted.transfers.network import SocketPeerNetwork
from ideleg_twisted.transfers.primary.handler import RequestHandler
from ideleg_twisted.transfers.primary.notifier import Notifier
from ideleg_twisted.transfers.secondary.refreshing import REST, Secondary, SecondaryContext
from ideleg_twisted.transfers.secondary.replica import Copy, Replica
from ideleg_twisted.transfers.secondary.sharing import Confirmation, Piece, SharedCopies
from ideleg_twisted.transfers.secondary.store import DirectoryStore
from ideleg_twisted.wire.access import AddressSet
from ideleg_twisted.wire.exchange import Endpoint
from ideleg_twisted.zone.content import ZoneError
from ideleg_twisted.zone.files.text import read_text

COUNTERS = (
    "transfers_out",
    "transfers_refused",
    "transfers_in",
    "refresh_failures",
    "save_failures",
    "notifies_in",
    "notifies_out",
    "notify_failures",
    "tsig_failures",
)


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


class Notification(NamedTuple):
    """A NOTIFY that was accepted, on its way to the leader."""

    origin: bytes
    sender: str


WorkerMessage = Notification | Piece | Confirmation


class TransferService(Service):
    """The responder that it is attached to must have `handler` as its `TransferHandler`.

    Among worker processes one is the `leader`, which alone asks primaries and writes copies.
    `broadcast` carries a message to `receive` in all the others and in the main process, and may
    return a Deferred for its arrival there. Both are set before `attach`.
    """

    def __init__(
        self,
        reactor: Any,
        settings: TransferSettings,
        leader: bool = True,
        broadcast: Callable[[WorkerMessage], Any] | None = None,
    ) -> None:
        """Raises `ValueError` if the key file is unusable."""
        self.leader = leader
        self.broadcast = broadcast
        self.statistics = Counter(dict.fromkeys(COUNTERS, 0))
        self._reactor = reactor
        self._settings = settings
        self.keyring = self.read_keys()
        self._primaries: dict[bytes, list[Endpoint]] = {}
        for origin, primary in dict.fromkeys(settings.secondaries):
            self._primaries.setdefault(origin, []).append(primary)
        self.origins = frozenset(self._primaries)
        self._secondaries: dict[bytes, Secondary] = {}
        self._replicas: dict[bytes, Replica] = {}
        self._store = DirectoryStore(reactor, settings.directory)
        self._copies = SharedCopies(reactor)
        self._are_copies_loaded = False
        self._pauses: dict[Notification, IDelayedCall] = {}
        self._repeated: set[Notification] = set()  # during its pause
        self._to_primaries = SocketPeerNetwork(reactor)
        self._to_secondaries = SocketPeerNetwork(reactor, settings.interfaces)
        self._notifier = Notifier(
            settings.notify, self._to_secondaries, self.keyring, reactor, self.statistics
        )
        self.handler = RequestHandler(
            lambda origin: self._responder.zones.get(origin),
            settings.allow,
            self.keyring,
            self._primaries,
            lambda origin, sender: self._tell_leader(Notification(origin, sender)),
            reactor.seconds,
            self.statistics,
        )
        if self.origins:
            # A transfer may bring any type, when we no longer have the right to import its module.
            dns.rdata.load_all_types(disable_dynamic_load=False)

    def load_copies(self) -> None:
        """Read the saved copies, once: a worker inherits them, or later ones. This blocks."""
        if self.leader:  # the one before it may have been killed
            self._store.remove_unfinished(self.origins)
        if not self._are_copies_loaded:
            self._are_copies_loaded = True
            for copy in filter(None, map(self._store.load, self._primaries)):
                self._copies.keep(copy)

    def attach(self, responder: AuthorityResponder) -> None:
        """Give the responder the copies. This blocks."""
        self._responder = responder
        self.load_copies()
        context = SecondaryContext(
            self._to_primaries,
            self.keyring,
            self._store,
            self._reactor,
            self.statistics,
            self._serve,
        )
        for origin, primaries in self._primaries.items():
            self._replicas[origin] = replica = Replica(origin, responder, self._reactor)
            if copy := self._copies.take(origin):
                replica.confirm(*copy)
            if self.leader:
                self._secondaries[origin] = Secondary(replica, primaries, context)

    def _tell_leader(self, message: Notification) -> None:
        """A NOTIFY over UDP may be forged, so a flood must not queue up between the processes."""
        if self.leader:
            self.receive(message)
        elif message in self._pauses:
            self._repeated.add(message)
        elif self.broadcast is not None and self.running:
            self._pauses[message] = self._reactor.callLater(REST, self._end_pause, message)
            self.broadcast(message)

    def _end_pause(self, message: Notification) -> None:
        del self._pauses[message]
        if message in self._repeated:
            self._repeated.remove(message)
            self._tell_leader(message)

    def startService(self) -> None:
        Service.startService(self)
        self.check_zones()

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        self._notifier.stop()
        while self._pauses:
            self._pauses.popitem()[1].cancel()
        saved = [secondary.stop() for secondary in reversed(self._secondaries.values())]
        for replica in self._replicas.values():
            replica.stop()
        return gatherResults([*saved, self._to_primaries.closed()])

    def read_keys(self) -> Keyring:
        """What the key file now holds. Raises `ValueError`."""
        file = self._settings.key_file
        try:
            return Keyring() if file is None else parse_key_file(read_text(file), file)
        except ZoneError as error:
            raise ValueError(str(error)) from None

    def check_zones(self) -> None:
        """To be called once the responder has its reloaded zones."""
        if self.running:
            self._notifier.announce_all(self._responder.zones)
            for secondary in self._secondaries.values():
                secondary.refresh()

    def receive(self, message: WorkerMessage) -> Deferred[None] | None:
        """Take what another worker has broadcast."""
        match message:
            case Notification(origin, sender) if self.running and self.leader:
                self._secondaries[origin].notified(sender)
            case Piece():
                self._copies.add(message)
            case Confirmation() if not self._replicas:  # the main process serves nothing
                self._copies.note(message)
            case Confirmation() if self.running:
                return Deferred.fromCoroutine(self._follow(message))
        return None

    async def _serve(self, replica: Replica, copy: Copy) -> None:
        # The main process comes first, so that our death never goes back on what we have served.
        if self.broadcast is not None:
            await self._copies.send(copy, copy.zone is not replica.zone, self.broadcast)
        replica.confirm(*copy)
        self._announce(replica)

    async def _follow(self, message: Confirmation) -> None:
        await self._copies.follow(message, self._replicas[message.origin])
        self._announce(self._replicas[message.origin])

    def _announce(self, replica: Replica) -> None:
        """Every worker notifies, so a secondary that asked one which lagged is told again."""
        if self.running and replica.zone is not None and replica.is_served:
            self._notifier.announce(replica.zone)
