"""Whatever is done to a signed parent's replies, a child is reached by its IDELEG or not at all."""

import random

import pytest

from ideleg_twisted.records import names, types
from ideleg_twisted.wire import header
from tests.support.records import N, rrset
from tests.support.simulation import DROP, SIGNINGS, Internet, direct, family

APEX, DELEG = N("example"), N("_deleg.example")
ELSEWHERE = "1 ns.op. ipv4hint={new}"


def hierarchy(rng):
    """`example.` and a child, whose NS records lead to `old` and whose IDELEG leads to `new`."""
    label = rng.choice(["kid", "kid.co", "kid.x.co"])
    operator = "ns A {new}\n_dns.ns SVCB 1 ns\n" + f"{label}.points IDELEG {ELSEWHERE}"
    point = rng.choice(
        [
            direct(label),
            direct(label) + "*._deleg IDELEG 0 .",
            f"*._deleg IDELEG {ELSEWHERE}",
            f"{label}._deleg IDELEG 0 ns.op.",
            f"{label}._deleg CNAME shared\nshared IDELEG {ELSEWHERE}",
            "_deleg DNAME points.op.",
        ]
    )
    net = Internet()
    net.zone("op.", "operator", operator, rng.choice(["nsec", "nsec3"]))
    net.zone("example.", "parent", point, rng.choice([*SIGNINGS, "opt-out"]))
    net.zone(
        f"{label}.example.", "old", "*.www TXT x", rng.choice([None, "nsec"]), also_on="new alt"
    )
    net.zone("other.example.", "operator")
    net["parent"].supporting = rng.random() < 0.5
    return net, f"{label}.example."


class Forger:
    """It has every record that the parent has signed, and keeps to one way for each kind of query.

    It never answers for a name in the child: a server that hosts both zones could do that too.
    """

    def __init__(self, rng, net, child):
        net.build()
        self.rng, self.net, self.child = rng, net, N(child)
        self.genuine = list(net["parent"].responders[True].zones[APEX].content.rrsets())
        self.depth = rng.randint(2, names.label_count(self.child) + 2)
        self.is_thorough = rng.random() < 0.6
        edits = [self.keep, self.refer, self.deny, self.unsign, self.replay, self.forge, self.drop]
        self.edits = {
            types.IDELEG: rng.choice([self.keep] * 3 + edits),
            types.DS: rng.choice([self.keep] * 6 + edits),
            types.DNSKEY: rng.choice([self.keep] * 12 + [self.unsign, self.drop, self.deny]),
        }

    def __call__(self, query, response):
        if query.rtype in self.edits:
            return self.edits[query.rtype](query, response)
        if query.rtype == types.A and names.label_count(query.name) < self.depth:
            response.flags, response.authority, response.additional = header.AA, [], []
            return None
        self.refer(query, response, names.suffix(query.name, self.depth))
        if self.rng.random() < 0.3:
            hint = names.to_text(names.parent(query.name)).replace(".", "._deleg.", 1)
            response.authority.append(rrset(hint, "TXT", "unsigned"))
        return None

    def proofs(self):
        found = [r for r in self.genuine if r.rtype in (types.NSEC, types.NSEC3, types.DS)]
        return found if self.is_thorough else self.rng.sample(found, self.rng.randrange(len(found)))

    def keep(self, query, response):
        pass

    def drop(self, query, response):
        return DROP

    def refer(self, query, response, cut=None):
        cut = cut or names.suffix(query.name, self.rng.randint(2, 4))
        host = "evil." + names.to_text(cut)
        response.rcode, response.flags, response.answer = header.NOERROR, 0, []
        response.authority = [rrset(names.to_text(cut), "NS", host), *self.proofs()]
        response.additional = [rrset(host, "A", self.net["alt"].address)]

    def deny(self, query, response):
        response.rcode, response.flags = (
            self.rng.choice([header.NOERROR, header.NXDOMAIN]),
            header.AA,
        )
        response.answer = []
        response.authority = [r for r in self.genuine if r.rtype == types.SOA] + self.proofs()

    def unsign(self, query, response):
        response.answer = [r._replace(signatures=()) for r in response.answer]
        response.authority = [r._replace(signatures=()) for r in response.authority]

    def replay(self, query, response):
        self.deny(query, response)
        points = [r for r in self.genuine if r.rtype in (types.IDELEG, types.CNAME, types.DS)]
        response.answer = [self.rng.choice(points)._replace(name=query.name)] if points else []

    def forge(self, query, response):
        self.deny(query, response)
        forged = f"1 x. ipv4hint={self.net['alt'].address}"
        response.answer = [rrset(names.to_text(query.name), "IDELEG", forged)]


def trial(seed):
    rng = random.Random(seed)
    net, child = hierarchy(rng)
    settings = {"parallel": rng.random() < 0.3, "qname_minimisation": rng.random() < 0.5}
    if net.zones[child].signing and rng.random() < 0.3:
        settings["trust_anchors"] = [net.ds("."), net.ds(child)]
    elif rng.random() < 0.2:
        settings["insecure"] = frozenset([N(child)])
    client = net.resolver(seed, **settings)
    assert net.resolver(seed, **settings).ask(f"www.{child}").result == "new"
    first = len(net.sent)
    net["parent"].tamper = Forger(rng, net, child)
    hosts = [f"www.{child}", f"a.www.{child}", f"mail.{child}", "sibling.co.example."]
    outcomes = {
        host: client.ask(host, checking_disabled=rng.random() < 0.4)
        for host in rng.sample(hosts, 4)
    }
    inside = [sent for sent in net.sent[first:] if names.is_subdomain(N(sent.name), N(child))]
    return {sent.server for sent in inside}, {outcomes[hosts[0]].result}


@pytest.mark.parametrize("batch", range(8))
def test_no_forgery_draws_the_childs_queries_elsewhere(batch):
    results = set()
    for seed in range(batch * 40, batch * 40 + 40):
        servers, found = trial(seed)
        assert servers <= {"root", "parent", "new"}, seed
        results |= found
    assert {"new", "SERVFAIL"} <= results


def test_a_real_cut_above_a_leftover_point_still_resolves_under_opt_out():
    net = family(direct("gone.kid"), "opt-out")
    client = net.resolver()
    assert [client.ask(f"{host}.kid.example").result for host in ("www", "mail")] == ["old"] * 2
    assert "passes over gone.kid.example." in client.ask("www.gone.kid.example").error.text


@pytest.mark.parametrize("label", ["kid", "kid.co"])
def test_a_referral_too_long_for_a_point_does_not_pass_over_one(label):
    net = family(direct(label), "opt-out", kids=label)
    name = ".".join(["a" * 63] * 3 + ["b" * (47 - len(label)), label, "example."])

    def tamper(query, response):
        if query.rtype == types.TXT:
            response.authority[0] = rrset(name, "NS", "evil.example.")
            response.additional = [rrset("evil.example", "A", net["alt"].address)]

    net["parent"].tamper = tamper
    assert net.resolver(ideleg=False, qname_minimisation=False).ask(name).heard_by("alt")
    assert not net.resolver(qname_minimisation=False).ask(name).heard_by("alt")


def test_an_unsigned_zone_cannot_refer_past_an_anchored_one():
    net = Internet()
    net.zone("example.", "parent")
    net.zone("island.example.", "parent", direct("kid"), "nsec")
    net.zone("kid.island.example.", "old", also_on="new")

    def tamper(query, response):
        if query.rtype == types.SOA:
            return DROP
        response.authority = [r for r in response.authority if r.rtype != types.IDELEG]
        return None

    net["parent"].tamper = tamper
    anchors = [net.ds("."), net.ds("island.example.")]
    client = net.resolver(trust_anchors=anchors, qname_minimisation=False)
    assert client.ask("www.kid.island.example").result == "new"


def test_an_expired_denial_of_deleg_does_not_excuse_a_referral_too_long_for_a_point():
    net = family("", "opt-out", kids="kid two", supporting=False)
    net.change("example.", minimum=2)
    name = ".".join(["a" * 63] * 3 + ["b" * 44, "kid.example."])
    client = net.resolver(qname_minimisation=False)
    client.ask("www.two.example")
    net.advance(10)
    net.change("example.", text=direct("kid"))

    def tamper(query, response):
        if query.rtype == types.TXT:
            response.authority[0] = rrset(name, "NS", "evil.example.")
            response.additional = [rrset("evil.example", "A", net["alt"].address)]

    net["parent"].tamper = tamper
    assert not client.ask(name).heard_by("alt")
