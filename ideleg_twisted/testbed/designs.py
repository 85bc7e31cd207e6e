"""The rival designs of delegation, and one hierarchy as each of them would have it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Address
from itertools import count
from typing import NamedTuple

from ideleg_twisted.records import names
from ideleg_twisted.testbed.description import (
    Description,
    ServerDescription,
    Signal,
    TestbedError,
    ZoneDescription,
)
from ideleg_twisted.testbed.ns_only import with_ns_records_only
from ideleg_twisted.testbed.reader import menu_label
from ideleg_twisted.wire.exchange import TLS, UDP

OPERATOR = "dns operator"  # a server, by a name that no description can give
_OPERATOR_ZONE = names.from_text("dns-operator")
_SPARE_ADDRESSES = IPv4Address("127.54.0.1")


class Design(NamedTuple):
    name: str
    signal: Signal
    source: str  # the resolver's
    has_transports: bool = True  # whether it can say that a server encrypts

    @property
    def chain(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.source, "legacy")))

    @property
    def is_ideleg(self) -> bool:
        return self.source == "ideleg"


NS = Design("ns", Signal.NS, "legacy", has_transports=False)
DESIGNS = (
    NS,
    Design("ideleg", Signal.IDELEG, "ideleg"),
    Design("ideleg-alias", Signal.ALIAS, "ideleg"),
    Design("deleg", Signal.DELEG, "deleg", has_transports=False),
    Design("deleg-include", Signal.DELEG_INCLUDE, "deleg", has_transports=False),
    Design("svcb-glue", Signal.SVCB_GLUE, "svcb-glue"),
    Design("name-flag", Signal.NAME_FLAG, "name-signal"),
    Design("name-menu", Signal.NAME_MENU, "name-signal"),
)
RIVALS = {each.signal: each for each in DESIGNS if each is not NS and not each.is_ideleg}


def spare_address(description: Description) -> str:
    taken = {server.address for server in description.servers.values()}
    return next(free for n in count() if (free := str(_SPARE_ADDRESSES + n)) not in taken)


def under_design(description: Description, design: Design) -> Description:
    """The leaves are delegated by `design`, and all else by NS records.

    Whatever the design, the leaves' servers offer encryption and host no zone above them, their
    parents have two servers or more, and there is an operator's zone for aliases and includes.
    """
    plain = with_ns_records_only(description)
    if len(plain.zones) == 1:
        raise TestbedError("there is no delegation to measure; describe a zone below the root")
    if any(names.is_subdomain(origin, _OPERATOR_ZONE) for origin in plain.zones):
        raise TestbedError(f"the name {names.to_text(_OPERATOR_ZONE)} is needed for the operator")
    servers = {
        name: replace(server, transports=(*server.encrypted_transports,) or (TLS,))
        for name, server in plain.servers.items()
    }
    zones = dict(plain.zones)
    changed = Description(servers, zones)

    def add_server(name: str, transports: tuple[str, ...] = (UDP,)) -> str:
        if name not in servers:
            servers[name] = ServerDescription(name, spare_address(changed), transports=transports)
        return name

    def hosts_apart(leaf: ZoneDescription) -> Iterator[tuple[bytes, str]]:
        """A server of a zone above would answer for the leaf, and give no referral to measure."""
        above = map(plain.zone_holding, names.ancestors(names.parent(leaf.origin)))
        shared = {server for zone in above for server in zone.hosts.values()}
        for number, (host, server) in enumerate(leaf.hosts.items()):
            if server in shared:
                twin = add_server(f"twin of {server}", servers[server].transports)
                yield _below(f"ns-{number}", leaf.origin), twin
            else:
                yield host, server

    targets: dict[tuple[bytes, ...], bytes] = {}  # zones with the same servers share one
    for described in plain.leaves():
        leaf = replace(described, hosts=dict(hosts_apart(described)))
        if len((parent := changed.parent_of(leaf)).hosts) == 1:
            second = {_below("ns-b", parent.origin): add_server(f"second of {parent.title}")}
            zones[parent.origin] = replace(parent, hosts={**second, **parent.hosts})
        target = targets.setdefault((*leaf.hosts,), _below(f"s{len(targets)}", _OPERATOR_ZONE))
        zones[leaf.origin] = replace(
            leaf,
            hosts=_hosts(changed, leaf, design.signal),
            delegation=design.signal,
            target=target if design.signal in (Signal.ALIAS, Signal.DELEG_INCLUDE) else None,
        )
    hosts = {_below("ns", _OPERATOR_ZONE): add_server(OPERATOR)}
    zones[_OPERATOR_ZONE] = ZoneDescription(_OPERATOR_ZONE, hosts, delegation=Signal.NS)
    return changed


def _hosts(description: Description, leaf: ZoneDescription, signal: Signal) -> dict[bytes, str]:
    hosts, parent = {}, description.parent_of(leaf)
    for number, (host, server) in enumerate(leaf.hosts.items()):
        if signal is Signal.NAME_FLAG:
            host = _below("svcb", host)
        elif signal is Signal.NAME_MENU:
            host = _below(menu_label(description.servers[server]), host)
        elif signal is Signal.SVCB_GLUE and not names.is_subdomain(host, parent.origin):
            host = _below(f"ns-{number}", leaf.origin)  # a zone holds no glue for other names
        hosts[host] = server
    return hosts


def _below(label: str, name: bytes) -> bytes:
    if len(longer := bytes([len(label)]) + label.encode() + name) > names.MAX_LENGTH:
        raise TestbedError(f"{names.to_text(name)} is too long to take the label {label}")
    return longer
