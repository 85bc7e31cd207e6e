import pytest

from ideleg_twisted.embedding.resolving.search import SearchList
from ideleg_twisted.records import names
from ideleg_twisted.resolver.results import Resolution, Security, fault, unreachable
from ideleg_twisted.resolver.settings import ResolvConf, ResolverSettings
from ideleg_twisted.wire.header import SERVFAIL
from tests.support.records import N

LONG = ".".join(["x" * 62] * 4)


def search(host, **options):
    conf = ResolvConf((), (N("one"), N("two")), **options)
    settings = ResolverSettings(resolv_conf=conf, hosts=[(N("listed"), "192.0.2.1")])
    return SearchList(settings).search(host)


@pytest.mark.parametrize(
    "host, options, expected",
    [
        ("db", {}, "db.one. db.two. db."),
        ("db", {"tld_query": False}, "db.one. db.two."),
        (b"a.b", {}, "a.b. a.b.one. a.b.two."),
        ("a.b", {"ndots": 2}, "a.b.one. a.b.two. a.b."),
        ("db.", {}, "db."),
        ("Listed", {}, "listed."),
        ("localhost", {}, "localhost."),
        ("a.onion", {"ndots": 5}, "a.onion."),
        (LONG, {}, f"{LONG}."),
    ],
)
def test_the_order_of_the_search(host, options, expected):
    assert " ".join(map(names.to_text, search(host, **options))) == expected


@pytest.mark.parametrize(
    "error, expected", [(unreachable, "db.one. db."), (fault, "db.one. db.two. db.")]
)
def test_only_silence_cuts_the_search_short(error, expected):
    tried = []
    for name in (candidates := search("db")):
        tried.append(names.to_text(name))
        candidates.note(name, Resolution(SERVFAIL, Security.UNCHECKED, error=error(name, "")))
    assert " ".join(tried) == expected
