import stat

import pytest

from ideleg_twisted.dnssec.rdata import key_tag, make_ds, read_signature
from ideleg_twisted.records import types
from ideleg_twisted.records.rrset import soa_serial
from ideleg_twisted.zone import key_directory
from ideleg_twisted.zone.reader import parse_zone, read_zone
from tests.support.records import N, rrset
from tests.support.zone_files import SAMPLE, ideleg

APEX = N("example")
PAST, FUTURE = "20200101000000", "20990101000000"


@pytest.fixture(autouse=True)
def in_a_directory_with_a_zone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "zone").write_text(SAMPLE)


def sign(*options, source="zone", keys="keys"):
    return ideleg("sign", source, "--output", "signed", "--keys", keys, *options)


def published():
    return {key_tag(key): key for key in read_zone("signed").get(APEX, types.DNSKEY).rdatas}


def signers(rtype):
    return {
        read_signature(each).key_tag for each in read_zone("signed").get(APEX, rtype).signatures
    }


def serial():
    return soa_serial(read_zone("signed").soa)


def schedule(stored, **times):
    with open(stored.path, "a") as file:
        file.writelines(f"{event}: {moment}\n" for event, moment in times.items())


def test_first_use_makes_private_keys_and_prints_the_ds(tmp_path):
    status, out, _ = sign()
    (ksk,) = (published()[tag] for tag in signers(types.DNSKEY))
    assert (status, ksk[:4], len(published())) == (0, b"\x01\x01\x03\x0d", 2)
    assert rrset("example", "DS", out.removeprefix("example. IN DS ")).rdatas == (
        make_ds(APEX, ksk),
    )
    modes = [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("keys/Kexample.+013+*e")]
    assert modes == [0o600, 0o600]
    assert ideleg("check", "signed", "--strict").status == 0


@pytest.mark.parametrize("source", ["zone", "signed"])
def test_signing_again_reuses_the_keys_and_raises_the_serial(source):
    first, keys = sign("--nsec3"), published()
    assert serial() == 1
    again = sign("--nsec3", source=source)
    assert (again.out, published(), serial()) == (first.out, keys, 2)
    assert "warning" not in again.err
    assert ideleg("check", "signed", "--strict").status == 0


@pytest.mark.parametrize(
    ("old", "new", "expected"), [(1, 50, 50), (50, 1, 51), (2**32 - 1,) * 2 + (0,)]
)
def test_the_serial_is_the_inputs_if_that_is_newer(tmp_path, old, new, expected):
    for number in old, new:
        (tmp_path / "zone").write_text(SAMPLE.replace("zonemaster 1", f"zonemaster {number}"))
        sign()
    assert serial() == expected


def test_options_choose_algorithm_notation_and_validity(tmp_path):
    assert sign("--algorithm", "ed25519", "--generic", "--days", "3", "--opt-out").status == 0
    assert {key[3] for key in published().values()} == {15}
    assert "IDELEG" not in (tmp_path / "signed").read_text()
    assert "signature-expiring" in ideleg("check", "signed").out


def test_leaving_nsec3_gets_a_warning():
    sign("--nsec3")
    assert "give --nsec3 to keep it" in sign(source="signed").err


def test_keys_that_are_not_in_the_directory_stay_with_a_warning():
    sign("--algorithm", "15")
    outcome = sign(source="signed", keys="elsewhere")
    assert outcome.err.count("is not in the key directory") == 2
    assert [key[3] for key in published().values()] == [15] * 4


def test_zones_share_a_key_directory(tmp_path):
    sign()
    (tmp_path / "other").write_text(SAMPLE.replace("example.", "0/25.example."))
    assert ideleg("sign", "other", "--output", "other.signed", "--keys", "keys").status == 0
    assert len(key_directory.read_keys("keys", N("0/25.example"))) == 2
    assert (sign().status, len(published())) == (0, 2)


@pytest.mark.parametrize(
    ("times", "is_published", "signs"),
    [
        ({}, True, True),
        ({"Activate": FUTURE}, True, False),
        ({"Publish": FUTURE, "Activate": FUTURE}, False, False),
        ({"Inactive": PAST}, True, False),
        ({"Inactive": PAST, "Delete": PAST}, False, False),
    ],
)
def test_a_keys_schedule_decides_its_use(times, is_published, signs):
    sign()
    _, zsk = key_directory.make_keys("keys", APEX, 13, 0)
    sign()
    schedule(zsk, **times)
    assert sign(source="signed").status == 0
    assert (zsk.key.tag in published(), zsk.key.tag in signers(types.SOA)) == (is_published, signs)


def test_the_ds_of_a_coming_key_is_printed_too():
    sign()
    ksk, _ = key_directory.make_keys("keys", APEX, 13, 0)
    schedule(ksk, Activate=FUTURE)
    assert sign().out.splitlines()[1].split()[3] == str(ksk.key.tag)


def test_a_revoked_key_signs_its_own_revocation_and_gets_no_ds():
    first = sign()
    ksk, _ = key_directory.make_keys("keys", APEX, 13, 0)
    sign()
    schedule(ksk, Revoke=PAST)
    assert sign(source="signed").out == first.out
    (revoked,) = (tag for tag, key in published().items() if key[2:] == ksk.key.dnskey[2:])
    assert published()[revoked][1] == 0x81
    assert revoked in signers(types.DNSKEY) - signers(types.SOA)


def test_a_private_key_that_all_can_read_gets_a_warning(tmp_path):
    sign()
    next(tmp_path.glob("keys/*.private")).chmod(0o644)
    assert "can be read by every user" in sign().err


@pytest.mark.parametrize(
    ("pattern", "text", "cause"),
    [
        ("*.private", None, "No such file"),
        ("*.key", None, "No such file"),
        ("*.private", "garbage", "not a private key"),
        ("*.private", "Private-key-format: v1.3\nPrivateKey: AAAA", "damaged"),
        ("*.key", "example. TXT x", "expected one DNSKEY"),
    ],
)
def test_a_damaged_key_stops_signing_and_nothing_is_replaced(tmp_path, pattern, text, cause):
    sign()
    path = next(tmp_path.glob(f"keys/{pattern}"))
    path.write_text(text) if text else path.unlink()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    status, out, err = sign()
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert path.name in err and cause in err
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("options", "extra", "cause"),
    [
        (["--output", "zone"], "", "is the unsigned input"),
        (["--output", "no/such"], "", "no directory"),
        (["--output", "."], "", "is a directory"),
        (["--output", "Kexample.+013+00001.private"], "", "name of a key file"),
        (["--output", ""], "", "path is empty"),
        (["--keys", "zone"], "", "Not a directory"),
        (["--algorithm", "5", "--nsec3"], "", "cannot sign with NSEC3"),
        (["--algorithm", "md5"], "", "is none of"),
        (["--days", "0"], "", "from 1 to"),
        ([], "@ DNSKEY 257 3 200 AAAA", "DNSKEY of algorithm 200"),
        ([], "a A bad", "zone:22: bad A data"),
    ],
)
def test_bad_input_is_one_line_and_makes_no_keys(tmp_path, options, extra, cause):
    (tmp_path / "zone").write_text(SAMPLE + extra)
    status, _, err = sign(*options)
    assert (status, err.count("\n")) == (2, 1)
    assert cause in err
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["zone"]


def test_the_algorithm_of_existing_keys_is_not_changed_by_an_option():
    sign()
    assert "is for new keys" in sign("--algorithm", "15").err


def test_a_file_that_the_input_includes_is_not_replaced(tmp_path):
    (tmp_path / "top").write_text("$INCLUDE zone")
    status, _, err = sign("--output", "zone", source="top")
    assert (status, "the input includes it" in err) == (2, True)
    assert (tmp_path / "zone").read_text() == SAMPLE


@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_a_zone_on_standard_output_has_no_ds_record_after_it(tmp_path, output):
    status, out, err = sign("--output", output)
    zone = parse_zone(out)
    assert (status, zone.is_signed, zone.get(APEX, types.DS)) == (0, True, None)
    assert "example. IN DS " in err
    assert not (tmp_path / "-").exists()


def test_new_keys_for_a_zone_that_was_signed_before_get_a_warning():
    assert "warning" not in sign().err
    assert "signed was signed with keys that are not in typo" in sign(keys="typo").err
