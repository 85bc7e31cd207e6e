"""How a resolver learns where a child zone is served, and how to add a way of your own."""

from ideleg_twisted.resolver.interfaces import (
    Delegation,
    IDelegationProtocol,
    IDelegationSource,
    IReferral,
    NameServer,
)
from ideleg_twisted.resolver.interfaces import IReplacesNS as IReplacesNS
from ideleg_twisted.resolver.interfaces import IUsesNS as IUsesNS
from ideleg_twisted.resolver.interfaces import IZone as IZone
from ideleg_twisted.resolver.results import Bogus as Bogus
from ideleg_twisted.resolver.results import Proof as Proof
from ideleg_twisted.resolver.results import ResolutionError as ResolutionError
from ideleg_twisted.resolver.results import Unanswered as Unanswered

# Also at the top of the package. The rest is for sources that read a parent's replies.
__all__ = ["Delegation", "IDelegationProtocol", "IDelegationSource", "IReferral", "NameServer"]
