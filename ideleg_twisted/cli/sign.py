"""Sign a zone with DNSSEC, and print the DS record for its parent.

First, each IDELEG delegation that has no NS records gets them, and glue.
Signatures and NSEC or NSEC3 records in the input are replaced, so a signed
zone can be signed again. The serial is raised if it would not otherwise be
newer than that of the zone as it was last signed.

The zone's keys are BIND's K*.key and K*.private files in the key directory.
If there are none, a key-signing key and a zone-signing key are made.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import time

from ideleg_twisted.cli.console import SUCCESS, CommandError, note, track, warn
from ideleg_twisted.cli.zone_argument import add_zone_argument, origin_and_path, read_given_zone
from ideleg_twisted.cli.zone_output import print_zone, warn_of_fragile_signatures
from ideleg_twisted.dnssec.keys import ALGORITHM_NAMES, DEFAULT_ALGORITHM, SigningKey
from ideleg_twisted.dnssec.rdata import ZONE_KEY, key_tag
from ideleg_twisted.records import names, types
from ideleg_twisted.records.rrset import soa_serial
from ideleg_twisted.records.serials import is_newer, successor
from ideleg_twisted.zone import key_directory
from ideleg_twisted.zone.content import ZoneContent, ZoneError
from ideleg_twisted.zone.key_directory import StoredKey
from ideleg_twisted.zone.rdata_writer import RdataWriter, time_text
from ideleg_twisted.zone.reader import read_serial, read_zone
from ideleg_twisted.zone.signer import VALIDITY, publish_keys, sign_zone
from ideleg_twisted.zone.writer import write_zone

MAX_DAYS = 3650
_DAY = 86400
_RSASHA1 = 5
_STANDARD_OUTPUT = "-", "/dev/stdout"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_zone_argument(parser)
    add = parser.add_argument
    for option, word, text in (
        ("--output", "FILE", "the signed zone, replaced atomically; or - for standard output"),
        ("--keys", "DIR", "the key directory; made if it is missing"),
    ):
        add(option, required=True, type=_path, metavar=word, help=text)
    add("--nsec3", action="store_true", help="use NSEC3, with no salt or extra iterations")
    add("--opt-out", action="store_true", help="use NSEC3, and skip delegations that have no DS")
    add("--generic", action="store_true", help="write RFC 3597 notation, for stock servers")
    add(
        "--algorithm",
        type=_algorithm,
        metavar="NAME",
        help=f"for new keys, by name or number: {', '.join(ALGORITHM_NAMES.values())} "
        f"(default: that of the zone's DNSKEY records, else {ALGORITHM_NAMES[DEFAULT_ALGORITHM]})",
    )
    add(
        "--days",
        type=_days,
        default=VALIDITY // _DAY,
        metavar="N",
        help="how long the signatures hold (default: %(default)s)",
    )
    parser.epilog = "exit status: 0 signed, 2 bad usage, zone or keys; the output is then untouched"


def run(arguments: argparse.Namespace) -> int:
    sources: set[str] = set()
    content = read_given_zone(arguments, sources)
    output = None if arguments.output in _STANDARD_OUTPUT else arguments.output
    if output:
        _check_output(arguments, content, sources)
    now = int(time.time())
    uses_nsec3 = arguments.nsec3 or arguments.opt_out
    stored = _find_or_make_keys(content, arguments, output, uses_nsec3, now)
    signers = [each.at(now) for each in stored if each.signs(now)]
    _publish(content, stored, signers, now)
    if not uses_nsec3 and content.get(content.origin, types.NSEC3PARAM):
        warn("the input has NSEC3 and the output will have NSEC: give --nsec3 to keep it")
    _set_serial(content, _next_serial(content, output))
    expiration = now + arguments.days * _DAY
    signed = sign_zone(
        content,
        signers,
        nsec3=uses_nsec3,
        opt_out=arguments.opt_out,
        expiration=expiration,
        track=track,
    )
    _write(signed, output, arguments.generic)
    zone = names.to_text(signed.origin)
    note(
        f"wrote {output or 'to standard output'}: {zone} with serial {soa_serial(signed.soa)}, "
        f"to be signed again before {time_text(expiration)} UTC"
    )
    for key in _entry_points(stored, signers, now):
        ds = f"{zone} IN DS {RdataWriter(False).text(types.DS, key.ds())}"
        print(ds, file=sys.stdout if output else sys.stderr)
    return SUCCESS


def _write(signed: ZoneContent, output: str | None, generic: bool) -> None:
    if generic:
        warn_of_fragile_signatures(signed)
    if not output:
        print_zone(signed, generic)
        return
    try:
        write_zone(signed, output, generic, track)
    except OSError as error:
        raise CommandError(f"cannot write {output}: {error.strerror}") from None


def _path(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def _algorithm(text: str) -> int:
    for number, name in ALGORITHM_NAMES.items():
        if text.upper() in (name, str(number)):
            return number
    raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(ALGORITHM_NAMES.values())}")


def _days(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= MAX_DAYS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 to {MAX_DAYS}")
    return int(text)


def _check_output(arguments: argparse.Namespace, content: ZoneContent, sources: set[str]) -> None:
    """Before any key is made."""
    output, (_, source) = arguments.output, origin_and_path(arguments)
    if os.path.isdir(output):
        raise CommandError(f"cannot write {output}: it is a directory")
    directory = os.path.dirname(output) or os.curdir
    if not os.path.isdir(directory) and os.path.abspath(directory) != os.path.abspath(
        arguments.keys
    ):
        raise CommandError(f"cannot write {output}: there is no directory {directory}")
    if key_directory.is_key_file(output):
        raise CommandError(f"cannot write {output}: that is the name of a key file")
    if not os.path.isfile(output):
        return
    if os.path.samefile(output, source):
        if not content.is_signed:
            cause = "is the unsigned input; its comments and layout would be lost"
            raise CommandError(f"{output} {cause}")
    elif any(os.path.samefile(output, included) for included in sources):
        raise CommandError(f"cannot write {output}: the input includes it")


def _find_or_make_keys(
    content: ZoneContent,
    arguments: argparse.Namespace,
    output: str | None,
    uses_nsec3: bool,
    now: int,
) -> list[StoredKey]:
    directory, wanted = arguments.keys, arguments.algorithm
    with key_directory.locked(directory):
        stored = key_directory.read_keys(directory, content.origin)
        in_zone = {dnskey[3] for dnskey in _zone_keys(content)}
        if stored:
            algorithms = {each.key.algorithm for each in stored if each.signs(now)}
        elif wanted:
            algorithms = {wanted}
        else:
            algorithms = in_zone & ALGORITHM_NAMES.keys() or {DEFAULT_ALGORITHM}
        if not algorithms:
            raise CommandError(f"none of the zone's keys in {directory} is active now")
        if wanted and wanted not in algorithms:
            raise CommandError(f"--algorithm is for new keys, and {directory} has others already")
        if uses_nsec3 and _RSASHA1 in algorithms:
            raise CommandError("an RSASHA1 key cannot sign with NSEC3 (RFC 5155 §2)")
        if not stored:
            _check_algorithms(in_zone, algorithms)
            for algorithm in sorted(algorithms):
                stored += key_directory.make_keys(directory, content.origin, algorithm, now)
            for each in stored:
                note(f"made the {'key' if each.key.is_ksk else 'zone'}-signing key {each.path}")
            if output and _is_signed_already(output, content.origin):
                warn(
                    f"{output} was signed with keys that are not in {directory}: if the parent has "
                    "their DS, validation will fail, so sign again with the right --keys"
                )
    for each in stored:
        if each.is_exposed:
            warn(f"{each.path} can be read by every user")
    return stored


def _is_signed_already(output: str, origin: bytes) -> bool:
    with contextlib.suppress(ZoneError):
        return os.path.isfile(output) and read_zone(output, origin).is_signed
    return False


def _zone_keys(content: ZoneContent) -> list[bytes]:
    dnskeys = content.get(content.origin, types.DNSKEY)
    return [
        key for key in (dnskeys.rdatas if dnskeys else ()) if int.from_bytes(key[:2]) & ZONE_KEY
    ]


def _check_algorithms(published: set[int], signing: set[int]) -> None:
    if missing := published - signing:
        raise CommandError(
            f"the zone has a DNSKEY of algorithm {min(missing)} but no active key of that "
            "algorithm (RFC 4035 §2.2): add its key files, or remove the DNSKEY"
        )


def _publish(
    content: ZoneContent, stored: list[StoredKey], signers: list[SigningKey], now: int
) -> None:
    """The key directory decides about its own keys. Other DNSKEY records stay."""
    own = {each.key.dnskey[2:] for each in stored}  # without the flags, which revocation changes
    if old := content.get(content.origin, types.DNSKEY):
        foreign = tuple(dnskey for dnskey in old.rdatas if dnskey[2:] not in own)
        for dnskey in foreign:
            warn(
                f"the DNSKEY {key_tag(dnskey)} is not in the key directory: it stays in the zone "
                "but signs nothing, so a DS record for it is of no use"
            )
        content.put(old._replace(rdatas=foreign))
    publish_keys(content, [each.at(now).dnskey for each in stored if each.is_published(now)])
    _check_algorithms({key[3] for key in _zone_keys(content)}, {key.algorithm for key in signers})
    for algorithm in {each.key.algorithm for each in stored if each.key.is_ksk}:
        same = [key for key in signers if key.algorithm == algorithm and not key.is_revoked]
        if same and not any(key.is_ksk for key in same):
            warn(f"no key-signing key of algorithm {algorithm} is active: check the parent's DS")


def _next_serial(content: ZoneContent, output: str | None) -> int:
    """Secondaries fetch new signatures only if the serial has grown (RFC 1982)."""
    serial = soa_serial(content.soa)
    earlier = [serial] if content.is_signed else []
    if output and os.path.isfile(output) and os.path.getsize(output):
        try:
            earlier.append(read_serial(output, content.origin))
        except ZoneError as error:
            warn(f"the old output gives no serial to count on from ({error})")
    for old in earlier:
        if not is_newer(serial, old):
            serial = successor(old)
    return serial


def _set_serial(content: ZoneContent, serial: int) -> None:
    (rdata,) = content.soa.rdatas
    content.put(content.soa._replace(rdatas=(rdata[:-20] + serial.to_bytes(4) + rdata[-16:],)))


def _entry_points(stored: list[StoredKey], signers: list[SigningKey], now: int) -> list[SigningKey]:
    """The keys for the parent: those that sign the DNSKEY RRset, and their coming successors."""
    active = [key for key in signers if not key.is_revoked]
    with_ksk = {key.algorithm for key in active if key.is_ksk}
    coming = [each.key for each in stored if each.key.is_ksk and each.is_waiting(now)]
    return [key for key in active if key.is_ksk or key.algorithm not in with_ksk] + coming
