"""The zones and the queries. Zones are made once, and kept between runs."""

import functools
import hashlib
import itertools
import random
import shutil
import string
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from ideleg_twisted.dnssec.keys import SigningKey
from ideleg_twisted.records import names, types
from ideleg_twisted.records.presentation import rdata_to_text
from ideleg_twisted.zone.files.reader import parse_zone
from ideleg_twisted.zone.files.writer import write_zone, zone_lines
from ideleg_twisted.zone.signing.signer import sign_zone

ORIGIN = "example."
PARENT_ADDRESS = "127.0.1.1"
CHILD_ADDRESSES = ("127.0.2.1", "127.0.2.2")
VALIDITY = 10 * 365 * 86400

_APEX = "$TTL 86400\n@ SOA ns1 hostmaster 1 7200 900 1209600 3600\n"
_LETTERS = string.ascii_lowercase
_serial_numbers = itertools.count()


@dataclass(frozen=True)
class Registry:
    """A registry-like zone signed with NSEC3, and the files that go with it."""

    delegations: int
    directory: Path
    signs_children: bool = True

    @property
    def file(self):
        return self.directory / "ideleg.zone"

    @property
    def generic_file(self):
        """The same in RFC 3597 notation, for the peers."""
        return self.directory / "generic.zone"

    @property
    def anchor_file(self):
        return self.directory / "anchor"

    @property
    def records(self):
        with self.file.open() as lines:
            return sum(not line.startswith(("$", ";")) for line in lines)

    def is_signed(self, index):
        """Half of the children with IDELEG, and half of those without; or none."""
        return self.signs_children and index % 4 < 2

    def child_files(self, count):
        return {child(index): self.directory / f"{index}.zone" for index in range(count)}


@functools.cache
def child(index):
    chance = random.Random(index)
    return f"{''.join(chance.choices(_LETTERS, k=chance.randint(2, 12)))}{index}.{ORIGIN}"


def has_ideleg(index):
    return index % 2 == 0


def registry(cache, delegations, children=0, signs_children=True):
    """The zone, with zone files for its first `children` children."""
    # Any change to this file makes the kept zones stale.
    version = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
    directory = Path(cache, f"{delegations}-{children}-{signs_children:d}-{version}")
    made = Registry(delegations, directory, signs_children)
    if not made.anchor_file.exists():
        print(f"making a zone of {delegations:,} delegations in {made.directory}", file=sys.stderr)
        shutil.rmtree(made.directory, ignore_errors=True)
        made.directory.mkdir(parents=True)
        _write_registry(made, children)
    return made


def write_unsigned(path, delegations):
    """The legacy records alone, in the plain form that `twistd dns` can read."""
    lines = [f"{ORIGIN} 86400 IN SOA ns1.{ORIGIN} hostmaster.{ORIGIN} 1 7200 900 1209600 3600"]
    lines += _servers(ORIGIN, [PARENT_ADDRESS])
    for index in range(delegations):
        lines += _servers(child(index), CHILD_ADDRESSES)
    path.write_text("\n".join(lines) + "\n")


def _write_registry(made, children):
    lines = [_APEX, *_servers(ORIGIN, [PARENT_ADDRESS]), "*._deleg IDELEG 0 ."]
    files = made.child_files(children)
    for index in range(made.delegations):
        name = child(index)
        lines += _servers(name, CHILD_ADDRESSES)
        if has_ideleg(index):
            point = name.replace(".", "._deleg.", 1)
            for number, address in enumerate(CHILD_ADDRESSES, 1):
                lines.append(f"{point} IDELEG 1 ns{number}.{name} ipv4hint={address}")
        key = SigningKey.generate(names.from_text(name)) if made.is_signed(index) else None
        if key:
            lines.append(_ds(name, key))
        if name in files:
            text = "\n".join([_APEX, *_servers(name, CHILD_ADDRESSES), "www A 192.0.2.80"])
            files[name].write_text("\n".join(zone_lines(_zone(text, name, key))) + "\n")
    key = SigningKey.generate(names.from_text(ORIGIN))
    signed = _zone("\n".join(lines), ORIGIN, key, nsec3=True)
    write_zone(signed, made.file)
    write_zone(signed, made.generic_file, generic=True)
    made.anchor_file.write_text(_ds(ORIGIN, key))  # last, since it marks the work as complete


def _servers(name, addresses):
    numbered = list(enumerate(addresses, 1))
    return [f"{name} 86400 IN NS ns{number}.{name}" for number, _ in numbered] + [
        f"ns{number}.{name} 86400 IN A {address}" for number, address in numbered
    ]


def _ds(name, key):
    return f"{name} IN DS {rdata_to_text(types.DS, key.ds())}"


def _zone(text, origin, key, **options):
    content = parse_zone(text, names.from_text(origin))
    expiration = int(time.time()) + VALIDITY
    return sign_zone(content, [key], expiration=expiration, **options) if key else content


def new_label():
    """A label of varying length that this run has not used before."""
    start = random.randrange(len(_LETTERS))
    return f"{_LETTERS[start : start + random.randrange(20)]}-{next(_serial_numbers):x}"


def each_child(delegations):
    return [f"www.{child(index)}" for index in range(delegations)]


def each_child_once(delegations):
    asked = each_child(delegations)
    random.shuffle(asked)
    return asked


def in_random_case(name):
    return "".join(random.choice((letter.lower(), letter.upper())) for letter in name)


def below_cuts(delegations, count):
    return [f"{new_label()}.{child(random.randrange(delegations))}" for _ in range(count)]


def missing(count):
    return [f"{new_label()}.{ORIGIN}" for _ in range(count)]
