"""Choosing among the branches of a delegation, each of which may cost lookups (draft §2)."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from ideleg_twisted.interfaces import Delegation, IReferral
from ideleg_twisted.resolver.delegation.referral import Referral
from ideleg_twisted.resolver.inbox import Inbox
from ideleg_twisted.resolver.results import OutOfBudgetError, ResolutionError
from ideleg_twisted.resolver.work import fault
from ideleg_twisted.wire.edns import ErrorCode

BRANCH_PATIENCE = 1.5  # seconds before the next branch is tried as well
MAX_BRANCHES = 16

# It gives None if it ends in NXDOMAIN or NODATA, and raises on any other failure.
Branch = Callable[[IReferral], Awaitable[Delegation | None]]


async def first_working(referral: Referral, branches: Sequence[Branch]) -> Delegation | None:
    """The servers of the first branch that has any, with the other branches in reserve."""
    if len(branches) == 1:
        return await branches[0](referral)
    task = referral.work.task
    inbox: Inbox[tuple[Branch, Delegation | None]] = Inbox(task)
    reserves = list(branches[:MAX_BRANCHES])
    unstarted = reserves[::-1]
    error: ResolutionError | None = None

    async def run(branch: Branch) -> tuple[Branch, Delegation | None]:
        return branch, await branch(referral)

    while unstarted or inbox.expected:
        if unstarted and not inbox.has_items:
            inbox.start(run(unstarted.pop()))
        if unstarted and not task.is_over:
            outcome = await inbox.next(task.state.now() + BRANCH_PATIENCE)
        else:
            outcome = await inbox.outcome()
        if isinstance(outcome, OutOfBudgetError):
            raise outcome
        if isinstance(outcome, ResolutionError):
            error = outcome if outcome.is_bogus or not error else error
        elif outcome:
            branch, found = outcome
            reserves.remove(branch)
            if found:
                return replace(found, reserves=(*found.reserves, *reserves))
    if error:
        raise error
    return None


def ready(delegation: Delegation) -> Branch:
    """A branch whose servers are known."""

    async def branch(referral: IReferral) -> Delegation:
        return delegation

    return branch


def dead_end(referral: Referral, cause: str) -> ResolutionError:
    return fault(referral.cut, cause, ErrorCode.NO_REACHABLE_AUTHORITY)
