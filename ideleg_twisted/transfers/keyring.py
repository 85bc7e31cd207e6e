"""TSIG keys, and the rule for which of them is used with which peer."""

from __future__ import annotations

from dataclasses import dataclass, field

from dns.tsig import Key

from ideleg_twisted.records import names
from ideleg_twisted.transfers.requests import TransferError
from ideleg_twisted.wire.access import AddressSet


@dataclass(slots=True)
class Keyring:
    """With any key at all, every peer must sign, unless `peers` says otherwise for it."""

    keys: dict[bytes, Key] = field(default_factory=dict)
    # The one key for a network, or None for no TSIG there. The most specific network comes first.
    peers: list[tuple[AddressSet, Key | None]] = field(default_factory=list)
    # The name of the one key for a zone, whoever the peer is.
    zone_keys: dict[bytes, bytes] = field(default_factory=dict)

    def key_for(self, address: str, origin: bytes = b"") -> Key | None:
        """The key that signs our requests to a peer. Raises `TransferError`."""
        if not (choices := self._choices(address, origin)):
            raise TransferError(f"there is no key {names.to_text(self.zone_keys[origin])}")
        return choices[0]

    def accepts(self, key: Key | None, address: str, origin: bytes = b"") -> bool:
        """Whether a peer may sign a transfer request or NOTIFY with this key; or not sign it."""
        choices = self._choices(address, origin)
        return key in choices or None in choices

    def replace_with(self, other: Keyring) -> None:
        """Take what a key file holds."""
        self.keys, self.peers = other.keys, other.peers

    def _choices(self, address: str, origin: bytes) -> list[Key | None]:
        if (name := self.zone_keys.get(origin)) is not None:
            return [self.keys[name]] if name in self.keys else []
        for network, key in self.peers:
            if address in network:
                return [key]
        return [*self.keys.values()] or [None]
