"""DELEG in the authorities that an application embeds."""

import dns.rcode
import pytest
from twisted.logger import capturedLogs
from twisted.names import dns as txdns

from ideleg_twisted import IdelegServerFactory, Record_DELEG
from ideleg_twisted.wire import edns
from tests.support.authority import listed
from tests.support.embedding import Table, ask, complaints, described, example_records, outcome

DE = {"use_edns": 0, "ednsflags": edns.DE}
DELEG = Record_DELEG("server-ipv4=192.0.2.7")


class Overriding(Table):
    def _lookup(self, name, cls, type, timeout=None):
        return super()._lookup(name, cls, type, timeout)


def with_deleg():
    return example_records() | {b"new.example": [txdns.Record_A("192.0.2.8"), DELEG]}


@pytest.mark.parametrize("kind", [Table, Overriding])
def test_a_cut_without_ns(kind):
    factory = IdelegServerFactory([kind(with_deleg())])
    for name, rcode in ("new.example", dns.rcode.NOERROR), ("x.new.example", dns.rcode.NXDOMAIN):
        referral, denial = ask(factory, name, **DE), ask(factory, name, use_edns=0)
        assert (listed(referral.authority), referral.rcode()) == (["new.example. DELEG"], 0)
        assert (referral.ednsflags, denial.ednsflags) == (edns.DE, 0)
        assert (listed(denial.authority), denial.rcode()) == (["example. SOA"], rcode)
        assert [option.code for option in denial.options] == [34]


@pytest.mark.parametrize("kind", [Table, Overriding])
def test_the_parent_answers_for_deleg_where_the_child_is_hosted(kind):
    factory = IdelegServerFactory([kind(example_records(b"new.example")), kind(with_deleg())])
    assert listed(ask(factory, "new.example", "DELEG", **DE).answer) == ["new.example. DELEG"]
    assert listed(ask(factory, "new.example", "DELEG").authority) == ["new.example. SOA"]


def test_all_records_at_a_cut_are_those_that_it_does_not_hide():
    answer, _, _ = outcome(Table(with_deleg()).lookupAllRecords(b"new.example"))
    assert described(answer) == ["new.example DELEG"]


@pytest.mark.parametrize(("owner", "name"), [(b"example", "example"), (b"*.example", "x.example")])
def test_deleg_at_the_apex_or_a_wildcard_is_left_out(owner, name):
    records = example_records()
    records.setdefault(owner, []).append(DELEG)
    with capturedLogs() as events:
        factory = IdelegServerFactory([Table(records)])
    (complaint,) = complaints(events)
    assert "is left out: DELEG is at the" in complaint
    assert not ask(factory, name, "DELEG", **DE).answer
