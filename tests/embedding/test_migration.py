"""`twistd dns` and `twistd ideleg-auth` give the same answers to the same command line."""

import sys

import dns.message
import dns.query
import pytest
from dns import flags

from tests.support.processes import HOST, PATIENCE, free_port, running, twistd

# In Twisted 24.7, `twistd dns` gives its parser a file name as text, and the parser needs bytes.
STOCK_TWISTD = """
from twisted.names.authority import BindAuthority
from twisted.scripts.twistd import run

load = BindAuthority.loadFile
BindAuthority.loadFile = lambda self, filename: load(self, filename.encode())
run()
"""

# Named for its origin, which it never states.
BIND_ZONE = """\
$TTL 1H
bind.test.      IN SOA   ns.bind.test. hostmaster.bind.test. (
                         2026010101 ; serial
                         2H 15M 1W 5M )
bind.test.      IN NS    ns.bind.test.
bind.test.      IN MX    10 mail.bind.test.
ns.bind.test.   IN A     192.0.2.1
www.bind.test.  IN A     192.0.2.2
www.bind.test.  IN A     192.0.2.3
www.bind.test.  IN AAAA  2001:db8::2
$ORIGIN bind.test.
mail         60 IN A     192.0.2.4
ftp             IN CNAME www.bind.test.
text            IN TXT   word
_sip._tcp       IN SRV   1 2 5060 www.bind.test.
child           IN NS    ns.child.bind.test.
ns.child        IN A     192.0.2.5
"""
PYZONE = """\
name = "py.test"
zone = [
    SOA(name, mname="ns." + name, rname="hostmaster." + name, serial=2026010101,
        refresh="2H", retry="15M", expire="1W", minimum="5M"),
    NS(name, "ns." + name),
    MX(name, 10, "mail." + name),
    A("ns." + name, "192.0.2.1"),
    A("www." + name, "192.0.2.2"),
    A("WWW." + name, "192.0.2.3"),
    AAAA("www." + name, "2001:db8::2"),
    A("mail." + name, "192.0.2.4", ttl="1M"),
    CNAME("ftp." + name, "www." + name),
    TXT("text." + name, b"two words", b"and more"),
    SRV("_sip._tcp." + name, 1, 2, 5060, "www." + name),
    NS("child." + name, "ns.child." + name),
    A("ns.child." + name, "192.0.2.5"),
]
"""
QUESTIONS = [
    *[("", rtype) for rtype in ("SOA", "NS", "MX", "A")],
    *[("www.", rtype) for rtype in ("A", "AAAA", "MX")],
    ("mail.", "A"),
    ("text.", "TXT"),
    ("_sip._tcp.", "SRV"),
    ("child.", "A"),
    ("nowhere.", "A"),
]


@pytest.fixture(scope="module")
def ports(tmp_path_factory):
    directory = tmp_path_factory.mktemp("zones")
    (directory / "bind.test").write_text(BIND_ZONE)
    (directory / "zone.py").write_text(PYZONE)
    words = ["--interface", HOST, "--bindzone", "bind.test", "--pyzone", "zone.py", "-v", "-v"]
    old, new = free_port(), free_port()
    stock = [sys.executable, "-Pc", STOCK_TWISTD, *twistd("dns", old, *words)[1:]]
    with (
        running(stock, directory, old),
        running(twistd("ideleg-auth", new, *words), directory, new),
    ):
        yield old, new


def lines(*sections):
    return {line for section in sections for rrset in section for line in str(rrset).split("\n")}


@pytest.mark.parametrize("zone", ["bind.test", "py.test"])
@pytest.mark.parametrize("send", [dns.query.udp, dns.query.tcp])
def test_one_changed_word_changes_no_answer(ports, zone, send):
    for label, rtype in QUESTIONS:
        query = dns.message.make_query(label + zone, rtype, flags=0)  # twistd dns does not echo RD
        old, new = (send(query, HOST, PATIENCE, port) for port in ports)
        assert (new.rcode(), lines(new.answer)) == (old.rcode(), lines(old.answer)), query
        assert lines(new.additional) >= lines(old.additional), query
        if old.answer or label == "child.":
            assert (new.flags, lines(new.authority)) == (old.flags, lines(old.authority)), query
        else:  # a denial gains AA, and an SOA where it had none
            assert new.flags == old.flags | flags.AA, query
            assert [rrset.rdtype.name for rrset in new.authority] == ["SOA"], query


@pytest.mark.parametrize("zone", ["bind.test", "py.test"])
def test_an_alias_brings_its_targets_records_of_the_type_asked_for(ports, zone):
    def answer(name, rtype, port):
        query = dns.message.make_query(f"{name}.{zone}", rtype)
        return lines(dns.query.udp(query, HOST, PATIENCE, port).answer)

    old, new = ports
    alias = {line for line in answer("ftp", "CNAME", old) if " CNAME " in line}
    assert answer("ftp", "A", new) == alias | answer("www", "A", old)
