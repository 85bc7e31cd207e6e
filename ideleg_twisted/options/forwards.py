"""What `--forward` and `--resolv-conf` come to, beside the other options."""

from __future__ import annotations

import ipaddress
import socket
from collections.abc import Mapping
from typing import Any

from ideleg_twisted.options.option import OptionError
from ideleg_twisted.options.resolv_conf import read_resolv_conf
from ideleg_twisted.records import names
from ideleg_twisted.resolver.private_zones import PRIVATE_ZONES
from ideleg_twisted.resolver.settings import ResolvConf, ResolverSettings
from ideleg_twisted.wire.access import packed_address
from ideleg_twisted.wire.exchange import TLS, Endpoint


def read_forwards(options: Mapping[str, Any]) -> dict[bytes, list[Endpoint]]:
    forwards: dict[bytes, list[Endpoint]] = {}
    for zone, servers in options["forward"]:
        if zone in dict(options["stub"]):
            raise OptionError(f"{names.to_text(zone)} has both a stub and a forward")
        for server in servers:
            endpoint = server._replace(port=server.port or options["upstream-port"])
            if _is_this_service(endpoint, options):
                raise OptionError(f"forward: {endpoint} is this resolver, so queries would loop")
            if endpoint not in forwards.setdefault(zone, []):
                forwards[zone].append(endpoint)
    return forwards


def read_local_network(options: Mapping[str, Any]) -> ResolvConf | None:
    """The resolv.conf of a host that runs the service may well name it. That line is left out."""
    if not (path := options["resolv-conf"]):
        return None
    found = read_resolv_conf(path, options["upstream-port"])
    if not (others := tuple(each for each in found.servers if not _is_this_service(each, options))):
        raise OptionError(f"{path}: its only name server is this resolver, so queries would loop")
    return found._replace(servers=others)


def unsigned_zones(settings: ResolverSettings) -> set[bytes]:
    """The search domains, and the private zones that have servers here (RFC 6303 §7)."""
    configured = settings.configured_zones
    search = configured - settings.stubs.keys() - settings.forwards.keys()
    private = {
        zone
        for zone in (PRIVATE_ZONES if settings.root_hints is None else ())
        for other in configured
        if names.is_subdomain(zone, other) or names.is_subdomain(other, zone)
    }
    return {*search, *private} - {anchor.name for anchor in settings.trust_anchors or ()}


def _is_this_service(server: Endpoint, options: Mapping[str, Any]) -> bool:
    """Only the service's options say where it listens."""
    places = [(host, options["port"], False) for host in options.get("interface", ())]
    places += [(at.host, at.port, at.transport == TLS) for at in options.get("listen", ())]
    address = packed_address(server.address)
    for host, port, is_tls in places:
        if (port, is_tls) == (server.port, server.transport == TLS):
            is_wildcard = packed_address(host) == bytes(len(address))
            if packed_address(host) == address or (is_wildcard and _is_of_this_host(address)):
                return True
    return False


def _is_of_this_host(packed: bytes) -> bool:
    """The route to one of our own addresses starts there. Connecting sends nothing."""
    if (address := ipaddress.ip_address(packed)).is_loopback:
        return True
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((str(address), 53))
            return packed_address(probe.getsockname()[0]) == packed
    except OSError:
        return False
