"""A legacy delegation in which some of the name servers say how they can be reached."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from ideleg_twisted.interfaces import Delegation, IReferral
from ideleg_twisted.resolver.delegation.branches import Branch, first_working, ready
from ideleg_twisted.resolver.delegation.referral import Referral, in_full

Signal = Callable[[Referral], Awaitable[Delegation | None]]


async def with_signals(referral: Referral, signals: Mapping[bytes, Signal]) -> Delegation | None:
    """The servers that signal, one at a time in random order; then the others, in clear."""
    if not signals:
        return None
    referral.limit_life_to_glue()
    branches: list[Branch] = [partial(_read, host, signal) for host, signal in signals.items()]
    referral.work.state.random.shuffle(branches)
    if plain := [referral.legacy_server(host) for host in referral.hosts if host not in signals]:
        branches.append(ready(Delegation(plain)))
    return await first_working(referral, branches)


async def _read(host: bytes, signal: Signal, referral: IReferral) -> Delegation:
    full = in_full(referral)
    # No SVCB records means plain DNS. A failure to learn of them does not.
    return await signal(full) or Delegation([full.legacy_server(host)])
