"""Where NS, IDELEG and DELEG agree, clients cannot tell which was followed."""

import random

import pytest

from tests.support.simulation import SIGNINGS, Internet

SERVERS = ["s1", "s2", "s3", "s4", "s5"]
LABELS = "abc"
MODES = [{"ideleg": False}, {}, {"parallel": True}]
DELEG_MODES = [
    {"chain": ("deleg", "legacy")},
    {"chain": ("ideleg", "deleg", "legacy")},
    {"chain": ("deleg", "ideleg", "legacy"), "aggressive_nsec": True},
]


def random_name(rng, origin, most=2):
    return ".".join(rng.choices(LABELS, k=rng.randint(1, most))) + "." + origin.lstrip(".")


def point_records(rng, label, hosts, operator):
    """One of the ways to say that a child is on `hosts`."""
    point, service = f"{label}._deleg", f"h{len(operator)}"
    records = [f"{rng.randint(1, 2)} {host}.op. ipv4hint={{{host}}}" for host in hosts]
    direct = [f"{point} IDELEG {record}" for record in records]
    alias = f"{point} IDELEG 0 {service}.op."
    operator += [f"_dns.{service} SVCB {record}" for record in records]
    return rng.choice(
        [
            [],
            direct,
            [f"{point} IDELEG 1 {host}.op." for host in hosts],
            [alias],
            [alias, *direct],
            [f"{point} CNAME _dns.{service}.op."],
            [f"{point} CNAME _p{service}", *(f"_p{service} IDELEG {record}" for record in records)],
            [f"{point} IDELEG 0 ."],
            [f"{point} IDELEG 0 gone.op."],
        ]
    )


def deleg_records(rng, label, hosts, operator):
    """One of the ways in which DELEG says the same."""
    name = f"d{len(operator)}"
    addresses = [f"server-ipv4={{{host}}}" for host in hosts]
    named = "server-name=" + ",".join(f"{host}.op." for host in hosts)
    operator += [f"{name} DELEGPARAM {rng.choice([*addresses, named])}", f"to{name} CNAME {name}"]
    include = f"include-delegparam={rng.choice(['', 'to'])}{name}.op."
    records = rng.choice(
        [
            [],
            addresses,
            [named],
            [include],
            [include, named],
            ["include-delegparam=gone.op.", include],
        ]
    )
    return [f"{label} DELEG {record}" for record in records]


def random_internet(rng):
    origins = ["."]
    for _ in range(rng.randint(3, 7)):
        origins.append(random_name(rng, rng.choice(origins)))
    origins = sorted(set(origins), key=len)
    lines = {origin: rng.choice([[], ["*._deleg IDELEG 0 ."]]) for origin in origins}
    hosts = {origin: rng.sample(SERVERS, rng.randint(1, 2)) for origin in origins}
    operator = [f"{server} A {{{server}}}" for server in SERVERS]
    for origin in origins[1:]:
        parent = max(
            (o for o in origins if origin.endswith("." + o.lstrip(".")) and o != origin), key=len
        )
        label = origin.removesuffix(parent).rstrip(".")
        lines[parent] += point_records(rng, label, hosts[origin], operator)
        lines[parent] += deleg_records(rng, label, hosts[origin], operator)
        lines[origin] += ["data A 192.0.2.1", f"link CNAME data.{rng.choice(origins[1:])}"]
        lines[origin] += rng.choice(
            [[], ["* A 192.0.2.2"], [f"moved DNAME {rng.choice(origins[1:])}"]]
        )
    net = Internet("\n".join(lines["."]), rng.choice(SIGNINGS))
    net.zone("op.", "operator", "\n".join(operator), rng.choice([None, *SIGNINGS]))
    for origin in origins[1:]:
        signing = rng.choice([None, *SIGNINGS])
        net.zone(origin, " ".join(hosts[origin]), "\n".join(lines[origin]), signing)
    for origin in origins:
        net.change(origin, has_adt=rng.random() < 0.7)
    for server in net.servers.values():
        server.supporting, server.delay = rng.random() < 0.5, rng.uniform(0.001, 0.05)
    return net, origins


def view(outcome):
    answer = [
        (found.name, found.rtype, sorted(found.rdatas)) for found in outcome.resolution.answer
    ]
    return outcome.resolution.rcode, outcome.security, answer


@pytest.mark.parametrize("seed", range(60))
def test_every_chain_gives_the_same_answers(seed):
    rng = random.Random(seed)
    net, origins = random_internet(rng)
    minimise = rng.random() < 0.7
    modes = [*MODES, DELEG_MODES[seed % len(DELEG_MODES)]]
    clients = [net.resolver(seed, qname_minimisation=minimise, **mode) for mode in modes]
    for _ in range(15):
        host = rng.choice(["data.", "link.", "data.moved.", "x.y.", "a.", ""])
        question = host + rng.choice(origins[1:]), rng.choice(["A", "A", "MX", "NS", "DS"])
        legacy, *others = outcomes = [client.ask(*question) for client in clients]
        assert [outcome.error for outcome in outcomes] == [None] * len(modes), question
        assert [view(outcome) for outcome in others] == [view(legacy)] * len(others), question
    assert not clients[0].resolver.statistics.delegations["ideleg"]


@pytest.mark.parametrize("source", ["ideleg", "deleg"])
def test_the_random_hierarchies_do_use_each_source(source):
    followed = 0
    for seed in range(10):
        net, origins = random_internet(random.Random(seed))
        client = net.resolver(chain=(source, "legacy"))
        for origin in origins:
            client.ask(origin, "SOA")
        followed += client.resolver.statistics.delegations[source]
    assert followed > 10
