"""A large or database-like `records` is compared at a bounded rate."""

import random
from collections import UserDict

import pytest
from twisted.internet.task import Clock
from twisted.names import dns

from ideleg_twisted.embedding.authorities.live_records import (
    CHECK_INTERVAL,
    SMALL_DICT,
    SMALL_MAPPING,
    LiveRecords,
)
from ideleg_twisted.embedding.records.domain_names import name_from_wire
from ideleg_twisted.embedding.records.rrsets import to_records
from ideleg_twisted.records import types
from tests.support.embedding import soa
from tests.support.random_edits import random_edit
from tests.support.records import N

SOA = b"example", soa()


def hosts(count):
    return {b"h%d.example" % n: [dns.Record_A("192.0.2.1")] for n in range(count)}


def address_count(live, records):
    return len(live.zone(SOA, records).content.get(N("h0.example"), types.A).rdatas)


@pytest.mark.parametrize(("kind", "size"), [(dict, SMALL_DICT), (UserDict, SMALL_MAPPING)])
@pytest.mark.parametrize("excess", [0, 1])
def test_a_change_shows_at_once_up_to_the_limit_and_soon_after_it(kind, size, excess):
    clock, records = Clock(), kind(hosts(size + excess))
    live = LiveRecords(True, clock.seconds)
    assert address_count(live, records) == 1
    records[b"h0.example"].append(dns.Record_A("192.0.2.2"))
    assert address_count(live, records) == 2 - excess
    clock.advance(CHECK_INTERVAL)
    assert address_count(live, records) == 2


def test_a_new_name_a_new_mapping_or_a_new_serial_shows_at_once_in_a_large_zone():
    live, records, start = LiveRecords(True, Clock().seconds), hosts(SMALL_DICT + 1), soa()
    live.zone((b"example", start), records)
    records[b"new.example"] = [dns.Record_A("192.0.2.2")]
    assert N("new.example") in live.zone((b"example", start), records).content.nodes
    records = records | {b"new.example": []}
    assert N("new.example") not in live.zone((b"example", start), records).content.nodes
    records[b"h0.example"].clear()
    start.serial += 1
    assert N("h0.example") not in live.zone((b"example", start), records).content.nodes


def test_only_what_changed_is_converted_again():
    live, records = LiveRecords(True), hosts(3)
    zone = live.zone(SOA, records)
    kept = zone.stored(N("h0.example"))
    del records[b"h1.example"]
    assert live.zone(SOA, records) is zone
    assert zone.stored(N("h0.example")) is kept
    assert not zone.stored(N("h1.example"))


def test_a_database_is_read_only_at_the_names_that_are_given():
    class Database(UserDict):
        def __iter__(self):
            scans.append(self)
            return super().__iter__()

    scans, clock, start = [], Clock(), soa()
    live, records = LiveRecords(True, clock.seconds), Database(hosts(SMALL_MAPPING + 2))
    live.zone((b"example", start), records)
    scans.clear()
    records[b"new.example"] = records.pop(b"h1.example")
    live.note_changes((b"example", start), records, ["NEW.example.", b"h1.example"])
    start.serial += 1
    clock.advance(CHECK_INTERVAL)
    zone = live.zone((b"example", start), records)
    assert (zone.serial, zone.stored(N("h1.example")), scans) == (2, None, [])
    assert zone.stored(N("new.example"))


@pytest.mark.parametrize("seed", range(3))
def test_any_changes_give_the_zone_of_a_fresh_load(seed):
    rng, live, records = random.Random(seed), LiveRecords(True), {}
    zone = live.zone(SOA, records)
    for _ in range(80):
        name, node = random_edit(rng)
        if name != N("example"):
            records[name_from_wire(name)] = [r for rrset in node for r in to_records(rrset)]
        assert live.zone(SOA, records) is zone
        assert zone.content.nodes == LiveRecords(True).zone(SOA, records).content.nodes


def test_the_order_of_records_and_what_only_twisted_allows_are_kept():
    live, records = LiveRecords(True), hosts(1)
    records[b"h0.example"].append(dns.Record_A("192.0.2.2"))
    before = live.zone(SOA, records).content.get(N("h0.example"), types.A).rdatas
    records[b"h0.example"].reverse()
    assert live.zone(SOA, records).content.get(N("h0.example"), types.A).rdatas == before[::-1]
    records[b"h0.example"].append(dns.Record_CNAME("example"))
    assert len(live.zone(SOA, records).stored(N("h0.example"))) == 2
