"""How a resolver learns where a child zone is served, and how to add a way of your own.

Names and addresses here are text in presentation format. Names are absolute and lower case.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from zope.interface import Attribute, Interface

if TYPE_CHECKING:
    import dns.rdata

__all__ = ["Delegation", "IDelegationSource", "IReferral", "NameServer"]


@dataclass(frozen=True, slots=True)
class NameServer:
    """One server of a zone, on one transport."""

    name: str
    addresses: Sequence[str] = ()  # without any, `name` is resolved
    transport: str = "udp"  # "udp" (with TCP behind it), "tls", "https", "quic" or "h3"
    port: int | None = None  # by default the transport's own
    priority: int = 1  # lower first; equal ones by measured round trip
    tls_name: str | None = None  # the name that the certificate must have; by default `name`
    doh_path: str = "/dns-query{?dns}"


@dataclass(frozen=True, slots=True)
class Delegation:
    """The servers to ask about a zone."""

    servers: Sequence[NameServer]
    ttl: int | None = None  # it never outlives the referral or anything looked up on the way
    secure: bool = False  # whether DNSSEC vouches for the servers
    # Further servers that cost queries to find: each is called only when all before it have failed.
    reserves: Sequence[Callable[[IReferral], Awaitable[Delegation | None]]] = ()


class IReferral(Interface):
    """A parent zone's referral to a child.

    Priming the root or a stub zone counts as a referral from that zone to itself.
    """

    parent: str = Attribute("The zone that gave the referral.")
    child: str = Attribute("The zone cut that it shows.")
    name_servers: Mapping[str, Sequence[str]] = Attribute(
        "The names in its NS records, each with its glue addresses."
    )

    def lookup(name: str, record_type: str) -> Awaitable[list[dns.rdata.Rdata]]:
        """Resolve and validate a name, at the expense of the client's query.

        The list is empty if there are no such records. A failure raises an exception which, left
        uncaught, gives the client SERVFAIL with the cause.
        """


class IDelegationSource(Interface):
    """One link in the resolver's chain. The first link that finds a delegation decides."""

    name: str = Attribute("The name by which `--chain` selects this source.")

    def find(referral: IReferral) -> Awaitable[Delegation | None]:
        """The delegation of `referral.child`, or None to leave it to the next source."""
