"""`ideleg keygen` makes a zone's keys once."""

import pytest

from ideleg_twisted.cli.main import main
from ideleg_twisted.zone.signing.key_directory import read_keys
from tests.support.records import N


def keygen(directory, *arguments):
    return main(["keygen", *arguments, "--keys", str(directory)])


def files(directory):
    return {path: path.read_bytes() for path in directory.iterdir()}


def test_keys_are_made_once_and_their_ds_is_printed(tmp_path, capsys):
    directory = tmp_path / "new" / "keys"
    assert keygen(directory, "Example") == 0
    ds, before = capsys.readouterr().out, files(directory)
    zsk, ksk = sorted(read_keys(str(directory), N("example")), key=lambda each: each.key.flags)
    assert (zsk.key.flags, ksk.key.flags, ksk.is_exposed) == (256, 257, False)
    assert ds.lower() == f"example. in ds {ksk.key.tag} 13 2 {ksk.key.ds()[4:].hex()}\n"
    assert keygen(directory, "example.") == 0
    again = capsys.readouterr()
    assert (again.out, "none were made" in again.err) == (ds, True)
    assert keygen(directory, "example", "--algorithm", "ED25519") == 2
    assert files(directory) == before
    assert keygen(directory, "other", "--algorithm", "ED25519") == 0
    assert len(files(directory)) == 8


def test_half_a_key_is_not_replaced(tmp_path, capsys):
    keygen(tmp_path, "example")
    (lost := next(tmp_path.glob("*.private"))).unlink()
    before = files(tmp_path)
    assert keygen(tmp_path, "example") == 2
    assert lost.name in capsys.readouterr().err.splitlines()[-1]
    assert files(tmp_path) == before


@pytest.mark.parametrize("name", ["", "a..b", "./example.zone", "example=file"])
def test_a_bad_name_makes_nothing(tmp_path, name):
    with pytest.raises(SystemExit, match="2"):
        keygen(tmp_path / "keys", name)
    assert not files(tmp_path)
