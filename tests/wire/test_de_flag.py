"""Replies copy the DE flag, unless the server does not know it."""

import dns.message
import pytest

from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.query import error_reply, read_query
from ideleg_twisted.wire.shapes import Shapes


@pytest.mark.parametrize("deleg", [False, True])
@pytest.mark.parametrize("flags", [0, edns.DE, edns.DE | edns.DO, 0x7FFF])
def test_replies_copy_de_and_no_unknown_flag(flags, deleg):
    copied = flags & (edns.DO | edns.DE * deleg)
    packet, bad_version = (
        dns.message.make_query(
            ".", "A", use_edns=version, ednsflags=flags, want_dnssec=bool(flags & edns.DO)
        ).to_wire()
        for version in (0, 1)
    )
    refusal = error_reply(read_query(packet, "udp", deleg=deleg), header.REFUSED)
    for reply in refusal, read_query(bad_version, "udp", deleg=deleg):
        assert dns.message.from_wire(reply).ednsflags & 0xFFFF == copied
    assert refusal.endswith(Shapes(deleg).learn(b"", packet, len(packet) - 13).opt)
