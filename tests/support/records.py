"""Writing records as text in tests."""

from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import rdata_from_text
from ideleg_twisted.records.rrset import RRset

N = names.from_text


def rrset(owner, rtype, *rdatas, ttl=3600):
    code = types.from_text(rtype)
    return RRset(N(owner), code, ttl, tuple(rdata_from_text(code, text) for text in rdatas))
