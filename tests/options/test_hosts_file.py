import pytest
from hypothesis import given
from hypothesis import strategies as st

from ideleg_twisted.options.hosts_file import read_hosts
from ideleg_twisted.zone.content import ZoneError
from tests.support.records import N

HOSTS = "# café\r\n10.0.0.1\tPrinter.lan printer # upstairs\r\n\r\n fe80::1%lo0 printer.lan."


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("hosts") / "hosts"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_every_name_gets_its_addresses_in_order(file, encoding):
    file.write_bytes(HOSTS.encode(encoding))
    assert read_hosts(str(file)) == [
        (N("printer.lan"), "10.0.0.1"),
        (N("printer"), "10.0.0.1"),
        (N("printer.lan"), "fe80::1"),
    ]


@pytest.mark.parametrize(
    "line, cause",
    [
        ("printer 10.0.0.1", "'printer' is not an IP address"),
        ("10.0.0.1 # printer", "no name follows"),
        ("10.0.0.1 a..b", "bad name 'a..b'"),
        ("10.0.0.1 a, b", "blanks separate names"),
    ],
)
def test_a_bad_line_is_named(file, line, cause):
    file.write_text(f"::1 here\n{line}\n")
    with pytest.raises(ZoneError, match=cause) as caught:
        read_hosts(str(file))
    assert caught.value.line == 2


@given(st.integers(0, len(HOSTS)), st.binary(max_size=6))
def test_a_mutated_file_is_read_or_rejected(file, at, junk):
    file.write_bytes(HOSTS[:at].encode() + junk + HOSTS[at + 1 :].encode())
    try:
        assert all(name.endswith(b"\0") for name, _ in read_hosts(str(file)))
    except ZoneError as error:
        assert error.file == str(file)
