import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ideleg_twisted.records.binding import Binding, read_binding
from tests.support.records import N, rrset

(FULL,) = rrset(
    "x.",
    "IDELEG",
    "2 NS.Example. mandatory=alpn,port alpn=dot,h2 port=8853 ipv4hint=192.0.2.1,192.0.2.2 "
    "ipv6hint=2001:db8::1 dohpath=/q{?dns} key999=x",
).rdatas


def test_every_parameter_that_we_use_is_read():
    hints = ("192.0.2.1", "192.0.2.2", "2001:db8::1")
    expected = Binding(2, N("ns.example"), hints, (b"dot", b"h2"), 8853, "/q{?dns}", {1, 3})
    assert read_binding(FULL) == expected
    assert expected.is_understood


def test_an_alias_has_only_its_target_whatever_follows():
    assert read_binding(b"\0\0" + N("a.") + b"\xff") == Binding(0, N("a."))


@pytest.mark.parametrize(
    "params",
    [
        "0003 0002 0035 0001 0002 0161",  # out of order
        "0003 0002 0035 0003 0002 0035",  # repeated
        "0003 0001 35",
        "0004 0003 c00002",
        "0004 0000",
        "0001 0002 0561",
        "0000 0002 0003",  # a mandatory key is missing
        "0000 0002 0000",
        "0007 0001 ff",  # not UTF-8
        "0003 00",
    ],
)
def test_a_malformed_record_is_refused(params):
    with pytest.raises(ValueError):
        read_binding(b"\0\1\0" + bytes.fromhex(params))


@given(st.integers(0, len(FULL)), st.integers(0, len(FULL)), st.binary(max_size=4))
def test_damage_raises_nothing_else(start, end, patch):
    with contextlib.suppress(ValueError):
        assert isinstance(read_binding(FULL[:start] + patch + FULL[end:]), Binding)
