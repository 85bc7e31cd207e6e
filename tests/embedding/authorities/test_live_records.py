"""A large or database-like `records` is compared at a bounded rate."""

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
from ideleg_twisted.records import types
from tests.support.embedding import soa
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
    assert N("new.example") in live.zone((b"example", start), records).nodes
    records = records | {b"new.example": []}
    assert N("new.example") not in live.zone((b"example", start), records).nodes
    records[b"h0.example"].clear()
    start.serial += 1
    assert N("h0.example") not in live.zone((b"example", start), records).nodes


def test_only_what_changed_is_converted_again():
    live, records = LiveRecords(True), hosts(3)
    before = live.zone(SOA, records)
    assert live.zone(SOA, records) is before
    del records[b"h1.example"]
    after = live.zone(SOA, records)
    assert after is not before
    assert after.nodes[N("h0.example")] is before.nodes[N("h0.example")]
