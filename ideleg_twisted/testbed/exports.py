"""Files that let other programs use a running testbed."""

from __future__ import annotations

import json
from pathlib import Path

from ideleg_twisted.records import names
from ideleg_twisted.testbed.running import RESOLVER_HOST, Testbed
from ideleg_twisted.zone.files.writer import write_zone


def write_zones(testbed: Testbed) -> Path:
    directory = testbed.directory / "zones"
    directory.mkdir()
    for origin, content in testbed.hierarchy.zones.items():
        name = "root." if origin == names.ROOT else names.to_text(origin)
        write_zone(content, directory / f"{name}zone")
    return directory


def write_resolver_configuration(testbed: Testbed) -> Path:
    """For the `--config` option."""
    lines = []
    for name, value in testbed.options.items():
        key = name.replace("_", "-")
        # These JSON values are TOML too.
        text = json.dumps(value, ensure_ascii=False)
        lines.append(f"no-{key} = true" if value is False else f"{key} = {text}")
    return _write(testbed.directory / "resolver.toml", lines)


def write_unbound_configuration(testbed: Testbed, port: int) -> Path:
    """Unbound follows referrals to port 53 only, so each zone is a stub with a port."""
    options, zones = testbed.options, testbed.description.zones
    lines = [
        "server:",
        f"    interface: {RESOLVER_HOST}@{port}",
        f"    outgoing-interface: {RESOLVER_HOST}",
        "    do-ip6: no",
        "    do-not-query-localhost: no",
        "    use-syslog: no",
        *(f'    {key}: ""' for key in ("username", "chroot", "pidfile")),
        f'    directory: "{testbed.directory}"',
        f'    root-hints: "{options["root_hints"]}"',
        *(f'    trust-anchor-file: "{path}"' for path in options.get("trust_anchor", ())),
    ]
    # Names such as test. and home.arpa. would otherwise be answered by Unbound itself.
    above = {name for origin in zones for name in names.ancestors(origin)} - {names.ROOT}
    lines += [f'    local-zone: "{names.to_text(name)}" nodefault' for name in sorted(above)]
    for origin, zone in zones.items():
        # A stub for the root would be primed, which loses its port.
        kind = "forward" if origin == names.ROOT else "stub"
        lines += [f"{kind}-zone:", f'    name: "{names.to_text(origin)}"']
        for server in zone.hosts.values():
            lines.append(f"    {kind}-addr: {testbed.addresses[server]}@{testbed.port}")
    return _write(testbed.directory / "unbound.conf", lines)


def _write(path: Path, lines: list[str]) -> Path:
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
