"""The built-in sources get by with what `IReferral` and `IZone` declare."""

from dataclasses import replace

import pytest
from zope.interface import implementer

from ideleg_twisted.interfaces import Delegation, IDelegationProtocol, IReferral, IZone
from ideleg_twisted.records import types
from ideleg_twisted.resolver.sources.built_in import BUILT_IN_SOURCES
from tests.support.records import rrset
from tests.support.simulation import dead, direct, family


class Declared:
    """Lets only an interface's names through, and narrows whatever they give or call back."""

    def __init__(self, interface, target, used):
        self.__inner = interface, target, used

    def __getattr__(self, name):
        interface, target, used = self.__inner
        if name not in interface:
            raise AttributeError(f"{interface.__name__} has no {name}")
        used.add(name)
        found = getattr(target, name)
        if name == "zone":
            return narrowed(found, used)
        if name in ("locate", "with_trust"):
            return narrowing(found, used)
        if name == "add_condition":
            return lambda condition: found(narrowing(condition, used))
        if name == "first_working":
            return lambda branches: found([narrowing(branch, used) for branch in branches])
        return found


def narrowed(value, used):
    for interface in IReferral, IZone:
        if not isinstance(value, Declared) and interface.providedBy(value):
            return Declared(interface, value, used)
    if isinstance(value, Delegation):
        return replace(value, reserves=[narrowing(branch, used) for branch in value.reserves])
    return value


def narrowing(function, used):
    async def call(*arguments):
        return narrowed(await function(*(narrowed(each, used) for each in arguments)), used)

    return call


@implementer(IDelegationProtocol)
class Confined:
    edns_flags = 0
    delegation_types = frozenset()

    def __init__(self, source, used):
        self.name, self.find = source.name, narrowing(source.find, used)
        self.source, self.used = source, used

    def beside(self, zone, name, address):
        if IDelegationProtocol.providedBy(self.source):
            return self.source.beside(narrowed(zone, self.used), name, address)
        return None


def confined(net, used, **settings):
    sources = [Confined(source, used) for source in BUILT_IN_SOURCES.values()]
    return net.resolver(sources=sources, **settings)


SERVICE = "_dns.host SVCB 1 ns.kid ipv4hint={new}\n"
PARENTS = [
    (direct("kid"), "new"),
    (SERVICE + "kid._deleg IDELEG 0 host\nkid._deleg IDELEG 0 gone", "new"),
    (SERVICE + "kid._deleg CNAME _dns.host", "new"),
    ("kid._deleg IDELEG 1 old.kid", "old"),
    ("kid._deleg IDELEG 1 nowhere.kid", "SERVFAIL"),
    ("_deleg NS ns.gone.", "old"),
    ("* CNAME www.kid", "old"),
    (direct("other"), "old"),
    ("", "old"),
]


def test_ideleg_uses_nothing_else():
    used = set()
    for text, server in PARENTS:
        for signing, supporting in (None, False), ("opt-out", False), ("nsec", True):
            net = family(text, signing, supporting=supporting)
            net.change("example.", minimum=2)
            client = confined(net, used, parallel=not signing, glue_fallback=True)
            assert client.ask("www.kid.example").result == server, (text, signing)
            net.advance(3)
            assert client.ask("mail.kid.example").result == server, (text, signing)
    assert {"ask", "validate", "prove_cut", "add_condition", "first_working", "retain"} <= used


@pytest.mark.parametrize("host", ["svcb--t", "svcb", "glued"])
def test_the_signals_use_nothing_else(host):
    glue = rrset("_dns.glued.kid.example", "SVCB", "1 glued.kid.example. alpn=dot")

    def add_glue(query, response):
        if query.rtype != types.IDELEG and not response.answer:
            response.additional.append(glue)

    net = family(f"{host}.kid A {{old}}\nplain.kid A {{alt}}")
    net.change(
        "kid.example.",
        ns_names=[f"{host}.kid.example.", "plain.kid.example."],
        text="_dns.svcb SVCB 1 svcb alpn=dot",
    )
    net["parent"].tamper = add_glue
    client = confined(net, set())
    assert client.ask("www.kid.example").resolution.path[-1].endpoint.transport == "tls"
    net["old"].tamper = dead
    assert client.ask("mail.kid.example").result == "alt"
