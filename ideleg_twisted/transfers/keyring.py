"""TSIG keys, and the rule for which of them is used with which peer."""

from __future__ import annotations

from dataclasses import dataclass, field

from dns.tsig import Key

from ideleg_twisted.wire.access import AddressSet


@dataclass(slots=True)
class Keyring:
    """With any key at all, every peer must sign, unless `peers` says otherwise for it."""

    keys: dict[bytes, Key] = field(default_factory=dict)
    # The one key for a network, or None for no TSIG there. The most specific network comes first.
    peers: list[tuple[AddressSet, Key | None]] = field(default_factory=list)

    def key_for(self, address: str) -> Key | None:
        """The key that signs our requests to a peer."""
        return next(iter(self._choices(address)))

    def accepts(self, key: Key | None, address: str) -> bool:
        """Whether a peer may sign a transfer request or NOTIFY with this key; or not sign it."""
        choices = self._choices(address)
        return key in choices or None in choices

    def replace_with(self, other: Keyring) -> None:
        self.keys, self.peers = other.keys, other.peers

    def _choices(self, address: str) -> list[Key | None]:
        for network, key in self.peers:
            if address in network:
                return [key]
        return [*self.keys.values()] or [None]
