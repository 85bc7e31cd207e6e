"""TSIG keys, and the rule for which of them is used with which peer."""

from __future__ import annotations

from dataclasses import dataclass, field

from dns.tsig import Key

from ideleg_twisted.records import names
from ideleg_twisted.transfers.requests import TransferError
from ideleg_twisted.wire.access import AddressSet

_ALL_RESERVED = "each key is another zone's tsig-key, and this zone has none"


@dataclass(slots=True)
class Keyring:
    """With any key at all, every peer must sign, unless `peers` says otherwise for it."""

    keys: dict[bytes, Key] = field(default_factory=dict)
    # The one key for a network, or None for no TSIG there. The most specific network comes first.
    peers: list[tuple[AddressSet, Key | None]] = field(default_factory=list)
    # The name of the one key for a zone, whoever the peer is.
    _zone_keys: dict[bytes, bytes] = field(default_factory=dict)
    _reserved: frozenset[bytes] = frozenset()  # those names

    def key_for(self, address: str, origin: bytes = b"") -> Key | None:
        """The key that signs our requests to a peer. Raises `TransferError`."""
        if not (choices := self._choices(address, origin)):
            name = self._zone_keys.get(origin)
            raise TransferError(f"there is no key {names.to_text(name)}" if name else _ALL_RESERVED)
        return choices[0]

    def accepts(self, key: Key | None, address: str, origin: bytes = b"") -> bool:
        """Whether a peer may sign a transfer request or NOTIFY with this key; or not sign it."""
        choices = self._choices(address, origin)
        return key in choices or None in choices

    def fault_of(self, key: Key | None, address: str, origin: bytes) -> str:
        """Why `accepts` says no."""
        if key is None:
            return "it is not signed with TSIG"
        if origin in self._zone_keys:
            return "the key is not the one for the zone"
        if any(address in network for network, _ in self.peers):
            return "the key is not the one for the address"
        return "the key is another zone's tsig-key"

    def replace_with(self, other: Keyring, zone_keys: dict[bytes, bytes]) -> None:
        """Take what a key file holds, and the name of each zone's own key."""
        self.keys, self.peers = other.keys, other.peers
        self._zone_keys, self._reserved = zone_keys, frozenset(zone_keys.values())

    def _choices(self, address: str, origin: bytes) -> list[Key | None]:
        if (name := self._zone_keys.get(origin)) is not None:
            return [self.keys[name]] if name in self.keys else []
        for network, key in self.peers:
            if address in network:
                return [key]
        if not self.keys:
            return [None]
        # Whoever is given one zone's key must not get the other zones with it.
        return [key for name, key in self.keys.items() if name not in self._reserved]
