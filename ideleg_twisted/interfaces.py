"""How a resolver learns where a child zone is served, and how to add a way of your own."""

from ideleg_twisted.resolver.interfaces import (
    Delegation,
    IDelegationProtocol,
    IDelegationSource,
    IReferral,
    NameServer,
)

__all__ = ["Delegation", "IDelegationProtocol", "IDelegationSource", "IReferral", "NameServer"]
