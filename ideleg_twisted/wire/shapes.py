"""Reading an ordinary query without parsing it, for the services' fast paths.

Queries differ endlessly in their ID, name and options, and hardly at all in the rest: their shape.
What a shape means comes from `read_query`, once.
"""

from __future__ import annotations

import functools
import itertools
import struct
from collections import OrderedDict
from dataclasses import dataclass

from ideleg_twisted.records import types
from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.cookies import CookieJar
from ideleg_twisted.wire.exchange import ENCRYPTED, UDP, Stream
from ideleg_twisted.wire.header import HEADER
from ideleg_twisted.wire.query import Query, read_query

MAX_SHAPES = 4096

# The parts of a query, and of what follows its name. A ready slice costs less than a literal one.
ID, AFTER_ID = slice(2), slice(2, None)
HEAD, FROM_NAME = slice(2, HEADER.size), slice(HEADER.size, None)
UP_TO_OPTIONS, OPTIONS = slice(4 + edns.OPT_SIZE), slice(4 + edns.OPT_SIZE, None)

FLAGS_AND_COUNTS = struct.Struct("!HHHHH")
_ECHOED = header.RD | header.CD
# All that a query can change in the header of its reply, but for the ID: RD, CD, AD and OPT.
_VARIANTS = list(itertools.product((0, header.RD, header.CD, _ECHOED), (False, True), (0, 1)))
FLAG_PAIRS = list(itertools.product((False, True), repeat=2))  # DO and DE
_SUBJECT = struct.Struct("!HH?")
# By their size: how the options begin if they are one cookie, the client's own or with ours.
_LONE_COOKIE = {4 + size: edns.option(edns.COOKIE, bytes(size))[:4] for size in (8, 24)}


@dataclass(frozen=True, slots=True)
class Shape:
    """What an ordinary query says, apart from its ID, its name and its options."""

    rtype: int
    dnssec_ok: bool
    deleg_ok: bool
    flag_pair: int  # the place of those two in `FLAG_PAIRS`
    is_parent_side: bool  # whether at a cut the parent answers it
    subject: bytes  # see `subject_of`
    question_end: bytes  # the root's label, the type and the class
    udp_limit: int
    variant: int  # which of `heads_for` suits it
    opt: bytes  # the reply's OPT record, with no options
    has_options: bool
    size_after_name: int


def subject_of(query: Query) -> bytes:
    """All that decides, with the name, which records a resolver gives: the type, RD, CD and DO."""
    return _SUBJECT.pack(query.rtype, query.flags & _ECHOED, query.dnssec_ok)


class Shapes:
    """When the table is full the oldest shape goes, which costs one parse if it comes again.

    The key is a query's `HEAD`, and what follows its name `UP_TO_OPTIONS`. A shape holds for a
    query only if `size_after_name` is right too. `deleg` is that of `read_query`.
    """

    def __init__(self, deleg: bool = True) -> None:
        self._deleg = deleg
        self.known: OrderedDict[bytes, Shape] = OrderedDict()

    def learn(self, key: bytes, packet: bytes, size_after_name: int) -> Shape | None:
        query, end = read_query(packet, UDP, deleg=self._deleg), len(packet) - size_after_name
        if not isinstance(query, Query) or not _is_ordinary(query, packet, end):
            return None
        if len(self.known) >= MAX_SHAPES:
            self.known.popitem(last=False)
        shape = self.known[key] = Shape(
            query.rtype,
            query.dnssec_ok,
            query.deleg_ok,
            flag_pair=FLAG_PAIRS.index((query.dnssec_ok, query.deleg_ok)),
            is_parent_side=query.rtype in types.parent_side(query.deleg_ok),
            subject=subject_of(query),
            question_end=query.question[-5:],
            udp_limit=query.limit,
            variant=_VARIANTS.index((query.flags & _ECHOED, query.wants_ad, query.has_edns)),
            opt=query.reply_opt() if query.has_edns else b"",
            has_options=bool(query.options),
            size_after_name=size_after_name,
        )
        return shape


def _is_ordinary(query: Query, packet: bytes, end: int) -> bool:
    """Whether it asks for data of class IN, and nothing but OPT follows the question."""
    return (
        query.opcode == header.QUERY
        and query.rclass == types.CLASS_IN
        and (query.rtype == types.ANY or not types.is_meta(query.rtype))
        and HEADER.unpack_from(packet)[2:] == (1, 0, 0, query.has_edns)
        and end == HEADER.size + len(query.name)
        and query.size == len(packet)
        and not (query.has_edns and packet[end + 4])  # a pointer as OPT's owner moves its fields
    )


# Similar replies share these, which keeps them small and the processor's cache warm.
@functools.lru_cache(maxsize=1024)
def heads_for(flags: int, answers: int, authorities: int, additionals: int) -> tuple[bytes, ...]:
    """A reply's header, less its ID, for each variant of query."""
    return tuple(
        FLAGS_AND_COUNTS.pack(
            header.QR | echoed | (flags if wants_ad else flags & ~header.AD),
            *(1, answers, authorities, additionals + has_edns),
        )
        for echoed, wants_ad, has_edns in _VARIANTS
    )


def with_options(
    reply: bytes,
    asked: bytes,
    client: str,
    transport: str,
    limit: int,
    cookies: CookieJar | None,
    error: bytes = b"",
) -> bytes | None:
    """Answer the options `asked` in a reply that ends with an empty OPT record, and add `error`.

    None if they are malformed, or the reply does not fit in `limit` octets.
    """
    if cookies and asked[:4] == _LONE_COOKIE.get(len(asked)):
        given, is_padded = cookies.reply_option(asked[4:], client), False
    else:
        given, is_padded = _answer_options(asked, client, transport, cookies)
    if given is None or (size := len(reply) + len(given := given + error)) > limit:
        return None
    if is_padded:
        given += edns.padding_option(size, edns.RESPONSE_BLOCK, limit)
    return reply[:-2] + len(given).to_bytes(2) + given


def _answer_options(
    asked: bytes, client: str, transport: str, cookies: CookieJar | None
) -> tuple[bytes | None, bool]:
    """The reply's options, or None if the query's are malformed; and whether padding follows."""
    try:
        options = edns.read_options(asked)
    except ValueError:
        return None, False
    given = b""
    if edns.TCP_KEEPALIVE in options and isinstance(transport, Stream):
        given = edns.keepalive_option(transport.idle_time)
    if cookies and edns.COOKIE in options:
        if (cookie := cookies.reply_option(options[edns.COOKIE], client)) is None:
            return None, False
        given += cookie
    return given, edns.PADDING in options and transport in ENCRYPTED
