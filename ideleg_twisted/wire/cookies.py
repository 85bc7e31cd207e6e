"""Server cookies (RFC 7873), in the interoperable form of RFC 9018."""

from __future__ import annotations

import functools
import hmac
import struct
from collections.abc import Callable

from siphashc import siphash

from ideleg_twisted.wire import edns, header
from ideleg_twisted.wire.access import packed_address
from ideleg_twisted.wire.query import Query, error_reply

SECRET_SIZE = 16
COOKIE_SIZE = 24  # the client's part and ours
OPTION_HEAD = edns.option(edns.COOKIE, bytes(COOKIE_SIZE))[:-COOKIE_SIZE]

# In seconds (RFC 9018 §4.3).
LIFETIME = 3600
RENEWAL_AGE = 1800
CLOCK_SKEW = 300

_REMEMBERED = 1024
_CLIENT_SIZE = 8
_VALID_SIZES = frozenset({_CLIENT_SIZE, *range(16, 41)})  # RFC 7873 §5.2.2
_VERSION = 1
_FIELDS = struct.Struct("!8sB3xI")  # the client's part, the version and the time (RFC 9018 §4)
_HASH = struct.Struct("<Q")
_TIME_MASK = 0xFFFFFFFF


class CookieJar:
    """Makes and checks cookies. Jars with one secret are interchangeable."""

    def __init__(self, secret: bytes, now: Callable[[], float]) -> None:
        if len(secret) != SECRET_SIZE:
            raise ValueError(f"a cookie secret has {SECRET_SIZE} octets, not {len(secret)}")
        self._secret = secret
        self._now = now
        # A busy client sends the same cookie many times in a second.
        self._option_at = functools.lru_cache(_REMEMBERED)(self._make_option)

    def screen(self, query: Query, client: str) -> bytes | None:
        """Give the reply to a query with a cookie its own; or return the reply to send instead.

        A missing or stale server cookie costs the client nothing: it gets the answer and a new one.
        """
        if (cookie := query.options.get(edns.COOKIE)) is None:
            return None
        if (option := self.reply_option(cookie, client)) is None:
            return error_reply(query, header.FORMERR)
        query.reply_options += option
        if query.question:
            return None
        # The query asks for nothing but a cookie (RFC 7873 §5.4).
        is_wrong = len(cookie) > _CLIENT_SIZE and not self.is_valid(query, client)
        return error_reply(query, header.BADCOOKIE if is_wrong else header.NOERROR)

    def reply_option(self, cookie: bytes, client: str) -> bytes | None:
        """The whole EDNS option that answers a client's cookie; None if that is malformed."""
        if len(cookie) not in _VALID_SIZES:
            return None
        return self._option_at(cookie, client, int(self._now()))

    def is_valid(self, query: Query, client: str) -> bool:
        """Whether the query has a cookie that proves it to come from that address."""
        return self._age(query.options.get(edns.COOKIE, b""), client, int(self._now())) is not None

    def _make_option(self, cookie: bytes, client: str, now: int) -> bytes:
        age = self._age(cookie, client, now)
        if age is None or age > RENEWAL_AGE:
            cookie = _FIELDS.pack(cookie, _VERSION, now & _TIME_MASK)
            cookie += self._hash(cookie, client)
        return OPTION_HEAD + cookie

    def _age(self, cookie: bytes, client: str, now: int) -> int | None:
        """Seconds since we gave this client the cookie; None if we did not, or it has expired."""
        if len(cookie) != COOKIE_SIZE:
            return None
        issued = int.from_bytes(cookie[12:16])
        age = ((now - issued + CLOCK_SKEW) & _TIME_MASK) - CLOCK_SKEW
        if age > LIFETIME or not hmac.compare_digest(cookie[16:], self._hash(cookie[:16], client)):
            return None
        return age

    def _hash(self, fields: bytes, client: str) -> bytes:
        return _HASH.pack(siphash(self._secret, fields + packed_address(client)))
