"""Text that BIND loads gives BIND's octets, and BIND gets the same octets from what we write."""

import struct
import subprocess

import pytest

from ideleg_twisted.zone.files.reader import read_zone
from ideleg_twisted.zone.files.writer import zone_lines
from tests.support.processes import peer
from tests.support.record_spellings import SPELLINGS

HEAD = """\
$ORIGIN example.
$TTL 3600
@ SOA Ns john\\.doe 4294967295 1w2D 1h1h 4294967295 0
@ NS ns
ns A 192.0.2.1
"quoted owner" 4294967295 TXT "a line\\
break" no\xa0break
alias CNAME ns
alias SIG A 13 2 3600 20300101000000 20200101000000 1 example. AAAA
$GENERATE 1-2 g${-2} TXT "a $"
"""
_RAW_HEADER = 24
_RAW_RRSET = struct.Struct("!IHHHIIH")  # size, class, type, type covered, TTL, records, name length


def read_by_bind(path):
    raw = path.with_suffix(".raw")
    command = [peer("named-compilezone"), "-i", "none", "-k", "ignore", "-n", "ignore"]
    done = subprocess.run([*command, "-F", "raw", "-o", raw, "example", path], capture_output=True)
    assert done.returncode == 0, done.stdout
    data, at = raw.read_bytes(), _RAW_HEADER
    records = set()
    while at < len(data):
        _, _, rtype, _, ttl, count, name_length = _RAW_RRSET.unpack_from(data, at)
        at += _RAW_RRSET.size + name_length
        owner = data[at - name_length : at]
        for _ in range(count):
            start, at = at + 2, at + 2 + int.from_bytes(data[at : at + 2])
            records.add((owner, rtype, ttl, data[start:at]))
    return records


def records_in(zone):
    return {(*rrset[:3], rdata) for rrset in zone.rrsets() for rdata in rrset.rdatas}


@pytest.fixture
def source(tmp_path):
    # Each owner could be a hash, as that of an NSEC3 record must.
    lines = [f"{at:032} {mnemonic} {text}\n" for at, (mnemonic, text) in enumerate(SPELLINGS)]
    (path := tmp_path / "source").write_text(HEAD + "".join(lines), "utf-8")
    return path


def test_every_spelling_gives_the_octets_that_it_does_in_bind(source):
    ours = records_in(read_zone(source))
    assert ours == read_by_bind(source)
    assert len(ours) > len(SPELLINGS)


@pytest.mark.parametrize("generic", [False, True])
def test_what_we_write_gives_the_same_octets_in_bind_and_here(source, generic):
    zone = read_zone(source)
    text = "\n".join(zone_lines(zone, generic)) + "\n"
    (written := source.with_name("written")).write_text(text)
    assert records_in(read_zone(written)) == records_in(zone)
    if not generic:  # these are the names that BIND 9.18 lacks
        text = text.replace("IDELEG", "TYPE65280").replace("ohttp", "key8")
        written.write_text(text.replace('docpath="a"', r"key10=\001a"))
    assert read_by_bind(written) == records_in(zone)
