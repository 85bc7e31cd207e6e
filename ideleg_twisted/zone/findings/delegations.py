"""Whether each delegation can be followed, and its NS, glue, IDELEG and DELEG agree."""

from __future__ import annotations

from ideleg_twisted.records import names, points, types
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.render import RecordWriter
from ideleg_twisted.zone.findings.aliases import AliasWalker, Ends, Service
from ideleg_twisted.zone.findings.collector import Ask, Findings, listing, title
from ideleg_twisted.zone.findings.deleg_agreement import compare_with_deleg
from ideleg_twisted.zone.findings.deleg_records import DelegServers, check_deleg_records
from ideleg_twisted.zone.findings.hosts import addresses_of
from ideleg_twisted.zone.outline import Outline
from ideleg_twisted.zone.progress import Track

MAX_CUT_LENGTH = names.MAX_LENGTH - len(points.DELEG_LABEL)


def check_delegations(zone: Outline, ask: Ask, findings: Findings, track: Track) -> set[bytes]:
    """Returns the owners of the IDELEG and SVCB records that delegations make use of."""
    walker = AliasWalker(zone, ask, findings)
    deleg = points.deleg_name(zone.origin)
    uses_ideleg = deleg is not None and deleg in zone.nodes
    cuts = dict.fromkeys(
        [*filter(zone.nodes.__contains__, zone.cuts), *_cuts_named_by_points(zone)]
    )
    deleg_servers = check_deleg_records(zone, ask, findings)
    for cut in track(cuts, "Checking delegations"):
        ns = zone.ns.get(cut) if cut in zone.nodes else None
        ends = Ends()
        point = points.point_of(cut, zone.origin)
        if ns and not point:
            findings.warning(
                "name-too-long",
                ns,
                f"{names.to_text(cut)} is {len(cut)} octets long; "
                f"a name over {MAX_CUT_LENGTH} can have no IDELEG delegation",
            )
        elif point and uses_ideleg:
            ends = walker.follow(point)
            _check_delegation(zone, cut, ns, ends, findings)
        if cut in deleg_servers:
            _check_beside_deleg(zone, zone.deleg[cut], deleg_servers[cut], ends, findings)
        if cut in zone.nodes and cut in zone.cuts:
            _check_referral_size(zone, cut, ask, findings)
    if deleg and uses_ideleg:
        walker.follow(deleg)  # the zone's own servers, for priming
    return walker.reached


def _cuts_named_by_points(zone: Outline) -> list[bytes]:
    return [
        cut
        for name in zone.nodes
        if (cut := points.cut_of(name, zone.origin))
        and not name.startswith(names.WILDCARD)
        and (zone.authoritative(name, types.IDELEG) or zone.authoritative(name, types.CNAME))
    ]


def _check_delegation(
    zone: Outline, cut: bytes, ns: RRset | None, ends: Ends, findings: Findings
) -> None:
    if ends.start is None:
        return
    subzone = names.to_text(cut)
    for service in ends.services:
        _check_target(cut, service, findings)
    for alias, name in ends.elsewhere:
        if names.is_subdomain(name, cut):
            message = f"{title(alias)} leads into {subzone}, the very zone that it delegates"
            findings.error("alias-loop", alias, message)
    if ns is None:
        if ends.services or ends.elsewhere:
            findings.error("no-ns", ends.start, _why_not_delegated(zone, cut))
    elif not findings.is_in_file(ns):
        findings.warning(
            "no-ns",
            ends.start,
            f"{subzone} has IDELEG but no NS records: ideleg-auth and `ideleg sign` build them, "
            "other servers need `ideleg convert --to with-ns`",
        )
    elif ends.services:
        _compare_hosts(ns, ends, findings)
    if ns:
        _compare_addresses(zone, ends.services, findings)


def _check_beside_deleg(
    zone: Outline, deleg: RRset, servers: DelegServers, ends: Ends, findings: Findings
) -> None:
    ns = zone.ns.get(deleg.name)
    if ns and not findings.is_in_file(ns):
        message = (
            f"{names.to_text(ns.name)} has DELEG and no NS records, but they are built from its "
            "IDELEG, so legacy resolvers reach it too"
        )
        findings.warning("deleg-exposed", deleg, message)
    if servers == DelegServers():  # that is a finding already
        return
    if ns and findings.is_in_file(ns):
        hosts = {host: addresses_of(zone, host) for host in map(bytes.lower, ns.rdatas)}
        compare_with_deleg(zone, deleg, servers, "NS", hosts, findings)
    targets: dict[bytes, set[str]] = {}
    for service in ends.services:
        host = _host_of(service)
        targets.setdefault(host, set()).update(service.binding.hints or addresses_of(zone, host))
    if targets:
        has_more = bool(ends.elsewhere)
        compare_with_deleg(
            zone, deleg, servers, "IDELEG", targets, findings, may_have_more=has_more
        )


def _why_not_delegated(zone: Outline, cut: bytes) -> str:
    subzone = names.to_text(cut)
    if cut in zone.deleg and cut in zone.nodes:
        return f"{subzone} has IDELEG but no NS records, so only resolvers that know DELEG reach it"
    if (above := zone.closest_encloser(cut)) in zone.cuts:
        return f"{subzone} lies in the subzone {names.to_text(above)}, so its IDELEG has no effect"
    return f"{subzone} has IDELEG but no NS records, so no referral leads a resolver to it"


def _check_target(cut: bytes, service: Service, findings: Findings) -> None:
    rrset, rdata, binding = service
    if not binding.hints and names.is_subdomain(binding.target, cut):
        findings.error(
            "no-hints",
            rrset,
            f"the target {names.to_text(binding.target)} is inside the subzone "
            f"{names.to_text(cut)} and has no ipv4hint or ipv6hint, so it cannot be reached",
            rdata,
        )


def _host_of(service: Service) -> bytes:
    target = service.binding.target
    return service.rrset.name if target == names.ROOT else target  # RFC 9460 §2.5.2


def _compare_hosts(ns: RRset, ends: Ends, findings: Findings) -> None:
    legacy = {host.lower() for host in ns.rdatas}
    targets = set(map(_host_of, ends.services))
    # An alias into another zone may stand for any of the NS hosts.
    only_ns = set() if ends.elsewhere else legacy - targets
    differences = [
        f"only {side} has {listing(list(map(names.to_text, hosts)))}"
        for side, hosts in (("NS", only_ns), ("IDELEG", targets - legacy))
        if hosts
    ]
    if differences:
        message = f"{title(ns)} disagrees with IDELEG: {'; '.join(differences)}"
        findings.warning("ns-mismatch", ns, message)


def _compare_addresses(zone: Outline, services: list[Service], findings: Findings) -> None:
    by_host: dict[bytes, list[Service]] = {}
    for service in services:
        if service.binding.hints:
            by_host.setdefault(_host_of(service), []).append(service)
    for host, hinted in by_host.items():
        hints = {hint for service in hinted for hint in service.binding.hints}
        if (glue := addresses_of(zone, host)) and glue != hints:
            findings.warning(
                "glue-mismatch",
                hinted[0].rrset,
                f"the hints for {names.to_text(host)} disagree with its glue: "
                f"only the hints have {listing(list(hints - glue))}; "
                f"only the glue has {listing(list(glue - hints))}",
                hinted[0].rdata,
            )


def _check_referral_size(zone: Outline, cut: bytes, ask: Ask, findings: Findings) -> None:
    """In a zone with DELEG, also with DE, which adds a proof even to a referral by NS."""
    ns = zone.ns.get(cut)
    if ns and not findings.is_in_file(ns):
        ns = zone.content.get(points.point_of(cut, zone.origin) or cut, types.IDELEG) or ns
    by_de = (zone.deleg.get(cut) or ns) if zone.deleg else None
    for rrset, deleg_ok in (ns, False), (by_de, True):
        if rrset and (size := _referral_size(cut, ask, deleg_ok)) > edns.PAYLOAD:
            findings.warning(
                "referral-size",
                rrset,
                f"the referral to {names.to_text(cut)} takes {size} octets"
                f"{' with DE' if deleg_ok else ''}, more than {edns.PAYLOAD}: "
                "it is truncated over UDP and asked for again over TCP",
            )
            if cut not in zone.deleg:  # the one with DE is the same, or longer
                return


def _referral_size(cut: bytes, ask: Ask, deleg_ok: bool) -> int:
    """The smallest referral with DO: for the cut's own name, and without optional glue."""
    referral = ask(cut, types.A, True, deleg_ok)
    question = cut + bytes(4)
    writer = RecordWriter(question, 1 << 32)
    for rrset in (*referral.authority, *referral.additional):
        writer.add(rrset, True)
    return header.HEADER.size + len(question) + len(writer.data) + edns.OPT_SIZE
