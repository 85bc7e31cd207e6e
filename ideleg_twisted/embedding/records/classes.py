"""IDELEG, SVCB, DELEG and DELEGPARAM for twisted.names. Importing this module registers them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import IO, Any, Self, TypeAlias

from twisted.logger import Logger
from twisted.names import dns
from twisted.python.util import FancyEqMixin, FancyStrMixin
from zope.interface import implementer

from ideleg_twisted.embedding.records.domain_names import name_from_wire, name_object, name_to_wire
from ideleg_twisted.embedding.records.service_params import (
    DELEG_PARAMS,
    SERVICE_PARAMS,
    ParamFormat,
)
from ideleg_twisted.records import names, types
from ideleg_twisted.records.binding import read_binding
from ideleg_twisted.records.deleg_info import read_items
from ideleg_twisted.records.presentation import rdata_fault, rdata_from_text, rdata_to_text

Params: TypeAlias = Mapping[Any, Any] | Sequence[Any] | bytes | str | None

log = Logger()


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else value


def _joined(items: Sequence[Any]) -> str | dict[Any, Any]:
    """A list of parameters, each a word such as "port=853" or a pair such as ("port", 853)."""
    if all(isinstance(item, bytes | str) for item in items):
        return " ".join(map(_text, items))
    if len(params := dict(items)) < len(items):
        raise ValueError("a parameter is given twice")
    return params


def _gathered(
    params: Params, ttl: int | bytes | str | None, words: tuple[bytes, ...]
) -> tuple[Params, int | bytes | str | None]:
    """BindAuthority passes each word of a zone file's line as an argument of its own."""
    if (
        isinstance(params, bytes)
        and isinstance(ttl, bytes)
        and (params == b"\\#" or not ttl[:1].isdigit())
    ):
        return b" ".join((params, ttl, *words)), None
    if words:
        raise TypeError("give all the parameters in one dictionary or string")
    return params, ttl


@functools.cache
def _warn_once_of_opaque_data(rtype: int) -> None:
    log.warn(
        "Data of type {rtype} that is not in its format is kept opaque; this is said only once",
        rtype=rtype,
    )


@implementer(dns.IEncodableRecord)
class _RecordWithParams(FancyEqMixin, FancyStrMixin):
    TYPE: int
    _PARAMS: ParamFormat
    _HEAD, _HEAD_TEXT = b"", ""  # to put before parameters that are read by themselves

    def __init__(self, *, ttl: int | bytes | str | None = None) -> None:
        self.ttl = dns.str2time(ttl)

    @classmethod
    def fromString(
        cls, text: bytes | str, ttl: int | bytes | str | None = None, origin: bytes | str = b""
    ) -> Self:
        """Read presentation format, as a zone file has it. Raises `ValueError`.

        `origin` completes a name that has no final dot.
        """
        record = cls(ttl=ttl)
        record._read(rdata_from_text(cls.TYPE, _text(text), name_to_wire(origin)))
        return record

    def toString(self) -> str:
        """The presentation format that `fromString` reads."""
        return rdata_to_text(self.TYPE, self.data)

    def encode(self, strio: IO[bytes], compDict: dict[bytes, int] | None = None) -> None:
        strio.write(self.data)  # names are never compressed (RFC 9460 §2.2)

    def decode(self, strio: IO[bytes], length: int | None = None) -> None:
        """With data that is not in the type's format, the object turns into an `UnknownRecord`.

        The decoder chooses the class before it sees the data, and an exception here would cost the
        whole message, even in a program that never asked for these types.
        """
        rdata = strio.read() if length is None else dns.readPrecisely(strio, length)
        try:
            self._read(rdata)
        except ValueError:
            _warn_once_of_opaque_data(self.TYPE)
            unknown: Any = self
            unknown.__dict__ = {"TYPE": self.TYPE, "data": rdata, "ttl": self.ttl}
            unknown.__class__ = dns.UnknownRecord

    @property
    def data(self) -> bytes:
        """The wire format, as an `UnknownRecord` has it."""
        raise NotImplementedError

    def _read(self, rdata: bytes) -> None:
        raise NotImplementedError

    def _checked(self, params: Params) -> bytes:
        """The wire format of parameters, which the zone file reader would accept too."""
        if not params:
            return b""
        if isinstance(params, list | tuple):
            params = _joined(params)
        if isinstance(params, bytes | str):
            text = f"{self._HEAD_TEXT} {' '.join(_text(params).splitlines())}"
            return rdata_from_text(self.TYPE, text).removeprefix(self._HEAD)
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dictionary, a list or a string, not {params!r}")
        rdata = self._HEAD + self._PARAMS.write(params)
        if fault := "it is too long" if len(rdata) > 0xFFFF else rdata_fault(self.TYPE, rdata):
            raise ValueError(f"bad {types.to_text(self.TYPE)} data: {fault}")
        return rdata.removeprefix(self._HEAD)


class _ServiceRecord(_RecordWithParams):
    """A record in SVCB's format (RFC 9460).

    `priority` is 0 for AliasMode. `target` is a `Name`. `params` is a dictionary by parameter name,
    such as `{"alpn": ["dot"], "port": 853, "ipv4hint": ["192.0.2.1"]}`; the constructor also takes
    keys by number, or the text `"alpn=dot port=853"`. It raises `ValueError` for an invalid record.
    """

    _PARAMS = SERVICE_PARAMS
    _HEAD, _HEAD_TEXT = b"\x00\x01" + names.ROOT, "1 ."
    compareAttributes = ("priority", "_folded_target", "_wire_params", "ttl")
    showAttributes = ("priority", ("_shown_target", "target", "%s"), "params", "ttl")

    def __init__(
        self,
        priority: int | bytes | str = 0,
        target: bytes | str | dns.Name = b"",
        params: Params = None,
        ttl: int | bytes | str | None = None,
        *words: bytes,
    ) -> None:
        params, ttl = _gathered(params, ttl, words)
        if not 0 <= int(priority) <= 0xFFFF:
            raise ValueError(f"the priority {priority!r} is not between 0 and 65535")
        name = name_to_wire(target.name if isinstance(target, dns.Name) else target)
        self._read(int(priority).to_bytes(2) + name + self._checked(params))
        super().__init__(ttl=ttl)

    @property
    def data(self) -> bytes:
        return self.priority.to_bytes(2) + name_to_wire(self.target.name) + self._wire_params

    def __hash__(self) -> int:
        return hash((self.priority, self._folded_target, self._wire_params))

    def _read(self, rdata: bytes) -> None:
        binding = read_binding(rdata)
        end = 2 + len(binding.target)
        try:
            params, ignored = SERVICE_PARAMS.read(rdata[end:]), b""
        except ValueError:
            if not binding.is_alias:
                raise
            params, ignored = {}, rdata[end:]  # they mean nothing, but they are signed (draft §4.2)
        self.priority = binding.priority
        self.target = name_object(name_from_wire(rdata[2:end]))
        self.params: dict[str, Any] = params
        self._ignored = ignored

    @property
    def _wire_params(self) -> bytes:
        return SERVICE_PARAMS.write(self.params) or self._ignored

    @property
    def _folded_target(self) -> bytes:
        return name_to_wire(self.target.name).lower()

    @property
    def _shown_target(self) -> str:
        return names.to_text(name_to_wire(self.target.name))[:-1] or "."


class Record_IDELEG(_ServiceRecord):
    """An extensible delegation, published at `<child>._deleg.<parent>` (draft §2)."""

    TYPE = types.IDELEG
    fancybasename = "IDELEG"


class Record_SVCB(_ServiceRecord):
    """A service binding (RFC 9460). At `_dns.<host>` it describes a name server (RFC 9461)."""

    TYPE = types.SVCB
    fancybasename = "SVCB"


class _DelegRecord(_RecordWithParams):
    """A record in DELEG's format (draft-ietf-deleg §3).

    `params` is a dictionary by parameter name, such as `{"server-ipv4": ["192.0.2.1"]}` or
    `{"server-name": [b"ns.example.net"]}`; the constructor also takes keys by number, or the text
    `"server-ipv4=192.0.2.1"`. It raises `ValueError` for a malformed record.
    """

    _PARAMS = DELEG_PARAMS
    compareAttributes = ("data", "ttl")  # names keep their case, even when they are signed
    showAttributes = ("params", "ttl")

    def __init__(
        self, params: Params = None, ttl: int | bytes | str | None = None, *words: bytes
    ) -> None:
        params, ttl = _gathered(params, ttl, words)
        self._read(self._checked(params))
        super().__init__(ttl=ttl)

    @property
    def data(self) -> bytes:
        return DELEG_PARAMS.write(self.params)

    def __hash__(self) -> int:
        return hash(self.data)

    def _read(self, rdata: bytes) -> None:
        read_items(rdata)
        self.params: dict[str, Any] = DELEG_PARAMS.read(rdata)


class Record_DELEG(_DelegRecord):
    """The working group's delegation record, published at the cut in the parent zone."""

    TYPE = types.DELEG
    fancybasename = "DELEG"


class Record_DELEGPARAM(_DelegRecord):
    """Servers that a DELEG record includes by name, with `include-delegparam`."""

    TYPE = types.DELEGPARAM
    fancybasename = "DELEGPARAM"


def _register(mnemonic: str, record_class: type[_RecordWithParams]) -> None:
    # The decoder goes by a table that is built once; the zone loaders by the module's attributes.
    if dns.Message._recordTypes.setdefault(record_class.TYPE, record_class) is not record_class:
        return  # the application has its own use for the code
    setattr(dns, record_class.__name__, record_class)
    setattr(dns, mnemonic, record_class.TYPE)
    dns.QUERY_TYPES[record_class.TYPE] = mnemonic
    dns.REV_TYPES[mnemonic] = record_class.TYPE


_register("IDELEG", Record_IDELEG)
_register("SVCB", Record_SVCB)
_register("DELEG", Record_DELEG)
_register("DELEGPARAM", Record_DELEGPARAM)
