"""Tables that forked processes can read without copying them.

Reading a Python object writes its reference count, and so the kernel gives the reader a private
copy of its page. A worker would end up with most of the zone. Here all entries lie in two buffers.
"""

from __future__ import annotations

import copy
import marshal
from array import array
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any, TypeVar

from ideleg_twisted.records import names
from ideleg_twisted.records.rrset import RRset
from ideleg_twisted.zone.content import Node

Value = TypeVar("Value")

# A slot is an entry's offset and size, and some bits of its hash that spare most comparisons.
_SIZE_BITS, _TAG_BITS = 20, 8
_MAX_ENTRY, _TAG_MASK = (1 << _SIZE_BITS) - 1, (1 << _TAG_BITS) - 1
_new = tuple.__new__


class SharedTable(MutableMapping[bytes, Value]):
    """Values by name. Sets, very large values and all later changes are kept beside the buffers."""

    def __init__(
        self,
        source: Mapping[bytes, Value],
        encode: Callable[[Value], Any] = lambda value: value,
        decode: Callable[[bytes, Any], Value] = lambda _, stored: stored,
    ) -> None:
        self._decode = decode
        self._size = len(source)
        self._changed: dict[bytes, Value | None] = {}  # None if it is deleted
        self._mask = (1 << (2 * len(source)).bit_length()) - 1
        self._slots = slots = array("Q", bytes(8)) * (self._mask + 1)
        self._starts = array("Q")
        entries = bytearray(1)  # so that no slot in use is zero
        for name, value in source.items():
            entry = b"" if isinstance(value, set) else name + marshal.dumps(encode(value))
            if not 0 < len(entry) <= _MAX_ENTRY:
                self._changed[name] = value
                continue
            code = hash(name)
            at = code >> _TAG_BITS & self._mask
            while slots[at]:
                at = at + 1 & self._mask
            slots[at] = (len(entries) << _SIZE_BITS | len(entry)) << _TAG_BITS | code & _TAG_MASK
            self._starts.append(len(entries))
            entries += entry
        self._entries = entries

    def get(self, name: bytes, default: Any = None) -> Any:
        if name in self._changed:
            return default if (value := self._changed[name]) is None else value
        code, slots, mask = hash(name), self._slots, self._mask
        at = code >> _TAG_BITS & mask
        while slot := slots[at]:
            if not (slot ^ code) & _TAG_MASK:
                start = slot >> _TAG_BITS + _SIZE_BITS
                if self._entries.startswith(name, start):  # no name begins with another
                    end = start + (slot >> _TAG_BITS & _MAX_ENTRY)
                    return self._decode(name, marshal.loads(self._entries[start + len(name) : end]))
            at = at + 1 & mask
        return default

    def __contains__(self, name: object) -> bool:
        return isinstance(name, bytes) and self.get(name) is not None

    def __getitem__(self, name: bytes) -> Value:
        value: Value | None = self.get(name)
        if value is None:
            raise KeyError(name)
        return value

    def __setitem__(self, name: bytes, value: Value) -> None:
        self._size += name not in self
        self._changed[name] = value

    def __delitem__(self, name: bytes) -> None:
        if name not in self:
            raise KeyError(name)
        self._size -= 1
        self._changed.pop(name, None)
        if name in self:  # in the buffers
            self._changed[name] = None

    def __iter__(self) -> Iterator[bytes]:
        for start in self._starts:
            head = bytes(self._entries[start : start + names.MAX_LENGTH])
            if (name := head[: names.end_of(head)]) not in self._changed:
                yield name
        yield from (name for name, value in self._changed.items() if value is not None)

    def __len__(self) -> int:
        return self._size

    def __copy__(self) -> SharedTable[Value]:
        other = object.__new__(SharedTable)
        vars(other).update(vars(self), _changed=copy.copy(self._changed))
        return other


def shared_nodes(nodes: Mapping[bytes, Node]) -> SharedTable[Node]:
    return SharedTable(nodes, lambda node: [rrset[1:] for rrset in node], _node_at)


def _node_at(name: bytes, stored: list[tuple[Any, ...]]) -> Node:
    return tuple([_new(RRset, (name, *fields)) for fields in stored])
