"""A legacy delegation in which some of the name servers say how they can be reached."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from ideleg_twisted.resolver.interfaces import Branch, Delegation, IReferral


async def with_signals(referral: IReferral, signals: Mapping[bytes, Branch]) -> Delegation | None:
    """The servers that signal, one at a time in random order; then the others, in clear."""
    branches: list[Branch] = [partial(_by_signal, *signal) for signal in signals.items()]
    referral.zone.resources.random.shuffle(branches)
    if plain := [host for host in referral.ns_hosts if host not in signals]:
        branches.append(partial(_in_clear, plain))
    return await referral.first_working(branches)


async def _by_signal(host: bytes, signal: Branch, referral: IReferral) -> Delegation:
    # No SVCB records means plain DNS. A failure to learn of them does not.
    return await signal(referral) or await _in_clear([host], referral)


async def _in_clear(hosts: list[bytes], referral: IReferral) -> Delegation:
    return Delegation([referral.ns_server(host) for host in hosts])
