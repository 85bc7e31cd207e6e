"""IDELEG for dnspython. Importing this module registers the type."""

from __future__ import annotations

from typing import Any, Self

import dns.immutable
import dns.name
import dns.rdata
import dns.rdataclass
import dns.rdatatype
import dns.tokenizer
import dns.wire
from dns.rdtypes.svcbbase import SVCBBase

from ideleg_twisted.records import types

_SERVICE_MODE = 1


@dns.immutable.immutable
class LenientSVCB(SVCBBase):
    """SVCB's format, but keeping the parameters of an AliasMode record, which are signed.

    dnspython refuses those, so each record is read as ServiceMode and given its priority after.
    """

    @classmethod
    def from_text(
        cls,
        rdclass: Any,
        rdtype: Any,
        tok: dns.tokenizer.Tokenizer,
        origin: dns.name.Name | None = None,
        relativize: bool = True,
        relativize_to: dns.name.Name | None = None,
    ) -> Self:
        priority = tok.get_uint16()
        tok.unget(dns.tokenizer.Token(dns.tokenizer.IDENTIFIER, str(_SERVICE_MODE)))
        read = super().from_text(rdclass, rdtype, tok, origin, relativize, relativize_to)
        return cls(rdclass, rdtype, priority, read.target, read.params)

    @classmethod
    def from_wire_parser(
        cls, rdclass: Any, rdtype: Any, parser: dns.wire.Parser, origin: dns.name.Name | None = None
    ) -> Self:
        priority = parser.get_uint16()
        target = parser.get_name(origin)
        stand_in = dns.wire.Parser(_SERVICE_MODE.to_bytes(2) + b"\x00" + parser.get_remaining())
        read = super().from_wire_parser(rdclass, rdtype, stand_in, origin)
        return cls(rdclass, rdtype, priority, target, read.params)


@dns.immutable.immutable
class IDELEG(LenientSVCB):
    """The IDELEG record (draft §2)."""


def _register() -> None:
    # The mnemonic comes first, or dnspython caches the code under the name TYPE65280.
    dns.rdatatype.register_type(types.IDELEG, "IDELEG")  # type: ignore[arg-type]
    # Data of this type that was read before this import left the generic class registered.
    dns.rdata._rdata_classes[dns.rdataclass.IN, dns.rdatatype.RdataType.make(types.IDELEG)] = IDELEG


_register()
