"""SIGHUP, sent to a single process."""

import os
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import dns.message
import dns.query
import dns.tsig
import pytest

from ideleg_twisted.records import types
from ideleg_twisted.testbed.certificates import CertificateAuthority
from ideleg_twisted.wire.query import make_query
from tests.support.processes import HOST, PATIENCE, free_port, running, twistd, wait_until
from tests.support.records import N
from tests.support.services import (
    Load,
    certificate_at,
    delegations,
    hang_up,
    scrape,
    versions,
    write_zone,
)
from tests.support.transfers import KEY_FILE, SECRET


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    directory = tmp_path_factory.mktemp("reload")
    port, tls, metrics = free_port(), free_port(), free_port()
    authority = CertificateAuthority(directory)
    cert, key = authority.issue("ns.example")
    zone, other = write_zone(directory / "zone"), write_zone(directory / "other", origin="other.")
    command = twistd("ideleg-auth", port, "--bindzone", zone, "--bindzone", other)
    command += ["--listen", f"tls://{HOST}:{tls}", "--cert", cert, "--key", key]
    (directory / "keys").write_text(KEY_FILE)
    (directory / "config").write_text('tsig-keys = "keys"\n')
    command += ["--config", "config"]
    with running([*command, "--metrics", f"{HOST}:{metrics}"], directory, port) as process:
        yield SimpleNamespace(
            directory=directory,
            port=port,
            tls=tls,
            metrics=metrics,
            zone=zone,
            other=other,
            authority=authority,
            cert=cert,
            key=key,
            process=process,
            reload=lambda: hang_up(process.pid, process.log),
        )


def test_queries_and_scrapes_are_not_logged_by_default(server):
    before = server.process.log.read_text()
    versions(server.port)
    scrape(server.metrics)
    assert server.process.log.read_text() == before


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda zone: write_zone(zone, 3, "www A 1.2.3"), "zone:7: "),
        (lambda zone: write_zone(zone, 3, origin="new."), "zone: the file now holds the zone new."),
        (Path.unlink, "zone: cannot read the file"),
    ],
)
def test_a_broken_file_leaves_its_old_zone_and_holds_up_no_other(server, spoil, cause):
    write_zone(server.zone, 2)
    write_zone(server.other, 2, origin="other.")
    server.reload()
    failures = scrape(server.metrics)["reloads_total/failure"]
    spoil(server.zone)
    write_zone(server.other, 3, origin="other.")
    log = server.reload()
    assert f"Keeping the old zone example.: {server.zone.parent}/{cause}" in log
    assert "Traceback" not in log
    assert (versions(server.port), versions(server.port, "other.")) == ({"2"}, {"3"})
    shown = scrape(server.metrics)
    assert shown["reloads_total/failure"] == failures + 1 and shown["zone_serial/example."] == 2


def test_a_certificate_is_replaced_only_when_its_key_is_too(server):
    old = certificate_at(server.tls)
    cert, key = server.authority.issue("ns.example")
    shutil.copy(cert, server.cert)
    assert "Keeping the old certificate" in server.reload()
    assert certificate_at(server.tls) == old
    shutil.copy(key, server.key)
    server.reload()
    assert certificate_at(server.tls) == Path(cert).read_text() != old


def test_new_keys_are_taken_and_a_bad_key_file_fails_the_reload(server):
    keys, query = server.directory / "keys", dns.message.make_query("example.", "SOA")
    query.use_tsig(dns.tsig.Key("new.", SECRET))
    write_zone(server.zone, 4)
    keys.write_text(KEY_FILE.replace("xfr", "new"))
    assert "with errors" not in server.reload()
    failures = scrape(server.metrics)["reloads_total/failure"]
    keys.write_text("broken")
    log = server.reload()
    keys.write_text(KEY_FILE)
    assert "Keeping the old TSIG keys" in log and "Reload finished, with errors" in log
    assert scrape(server.metrics)["reloads_total/failure"] == failures + 1
    assert dns.query.udp(query, HOST, PATIENCE, server.port).had_tsig


@pytest.mark.parametrize(
    "old, new, warning",
    [(5, 3, "went back from 5 to 3"), (5, 5, "did not"), (2**32 - 1, 1, None)],
)
def test_a_change_that_secondaries_will_ignore_is_served_with_a_warning(server, old, new, warning):
    write_zone(server.zone, old)
    server.reload()
    write_zone(server.zone, new, "more A 127.0.0.1")
    log = server.reload()
    assert f"changed but its serial {warning}" in log if warning else "#warn" not in log
    assert versions(server.port) == {str(new)}


def test_a_changed_configuration_fails_each_reload_until_it_is_changed_back(server):
    write_zone(server.zone)
    config = server.directory / "config"
    config.write_text('tsig-keys = "keys"\nrate-limit = 5\n')
    for log in server.reload(), server.reload():
        assert f"Keeping the old --config: {config} has changed" in log and "with errors" in log
    config.write_text('# as it was\ntsig-keys = "keys"\n')
    assert "with errors" not in server.reload()


def test_no_query_is_lost_while_100_000_records_load(server):
    write_zone(server.zone, 10, delegations(25_000))
    packet = make_query(N("version.example"), types.TXT)
    with Load(server.port, lambda _: packet, rate=1000) as load:
        wait_until(lambda: load.answered)
        assert "with serial 10" in server.reload()
        seen = load.answered
        wait_until(lambda: load.answered > seen)
    assert load.lost == 0 and load.rcodes[0] == load.sent
    assert versions(server.port) == {"10"}


def test_queries_are_answered_and_signals_remembered_during_a_reload(server):
    """The file is a pipe, so the reload lasts until the test ends it."""
    old = versions(server.port, "other.")
    write_zone(server.zone, 20)
    text = write_zone(server.other, 20, origin="other.").read_text()
    server.other.unlink()
    os.mkfifo(server.other)
    server.process.send_signal(signal.SIGHUP)
    with server.other.open("w") as pipe:
        assert versions(server.port, "other.") == old
        write_zone(server.other, 21, origin="other.")
        server.process.send_signal(signal.SIGHUP)
        pipe.write(text)
    wait_until(lambda: versions(server.port, "other.") == {"21"})
