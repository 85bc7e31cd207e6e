"""Testbeds that run in the test's own reactor."""

import contextlib

from twisted.internet import reactor
from twisted.internet.task import Clock

from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import address_to_text
from ideleg_twisted.resolver.resolver import Resolver
from ideleg_twisted.resolver.sources.built_in import sources_for
from ideleg_twisted.testbed import Testbed
from ideleg_twisted.wire.exchange import ENCRYPTED
from tests.support.records import N

WWW = ["203.0.113.80"]  # what a zone that is given no records has


@contextlib.asynccontextmanager
async def started(*description):
    testbed = Testbed(reactor, *description)
    testbed.start()
    try:
        yield testbed
    finally:
        await testbed.stop()


class StillClock(Clock):
    """Time stands still, but what is due at once is done."""

    def callLater(self, delay, *call):
        return (super() if delay else reactor).callLater(delay, *call)


def patient_resolver(testbed, **changes):
    """Its clock stands still, so a stall on a busy machine cannot make it try another server."""
    clock = StillClock()
    clock.advance(reactor.seconds())
    settings = testbed.settings(**changes)
    return Resolver(settings, sources_for(settings), testbed.network(), clock)


def look_up(resolver, name):
    return resolver.resolve(N(name), types.A)


def addresses(resolution):
    assert resolution.error is None, resolution.error
    return [address_to_text(rdata) for rdata in resolution.answer[-1].rdatas]


def transports_at(testbed, server):
    return {query.transport for query in testbed.queries if query.server == server}


def cleartext_at(testbed, *servers):
    received = [query for query in testbed.queries if query.server in servers]
    return [query for query in received if query.transport not in ENCRYPTED]
