import contextlib
import os
import resource
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import dns.edns
import dns.exception
import dns.message
import dns.query
import pytest

from ideleg_twisted.testbed.certificates import CertificateAuthority
from tests.support.processes import (
    BIN,
    HOST,
    PATIENCE,
    free_port,
    peer,
    running,
    twistd,
    wait_until,
)
from tests.support.services import (
    ask,
    certificate_at,
    children_of,
    delegations,
    hang_up,
    scrape,
    status_of,
    texts,
    versions,
    write_zone,
)

WORKERS = 2


def workers_of(process):
    return wait_until(lambda: len(found := children_of(process.pid)) == WORKERS and found)


def kill_all(process):
    for pid in (old := workers_of(process)):
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not old & children_of(process.pid))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A primary and its secondary, each with workers."""
    directory = tmp_path_factory.mktemp("workers")
    port, tls, metrics, secondary_port = (free_port() for _ in range(4))
    authority = CertificateAuthority(directory)
    cert, key = authority.issue("ns.example")
    zone = write_zone(directory / "zone")
    (directory / "keys").write_text(
        'key "k" { algorithm hmac-sha256; secret "c2VjcmV0c2VjcmV0"; }; server ::1 { };'
    )
    both = ["--workers", WORKERS, "--tsig-keys", "keys"]
    first = twistd("ideleg-auth", port, *both, "--bindzone", zone, "--verbose")
    first += ["--listen", f"tls://{HOST}:{tls}", "--cert", cert, "--key", key]
    first += ["--metrics", f"{HOST}:{metrics}"]
    first += ["--allow-transfer", HOST, "--notify", f"{HOST}:{secondary_port}"]
    second = twistd("ideleg-auth", secondary_port, *both, "--secondary", f"{HOST}:{port}/example")
    second += ["--secondary-directory", "copies"]
    with (
        running(first, directory, port) as primary,
        running(second, directory, secondary_port) as secondary,
    ):
        yield SimpleNamespace(
            port=port,
            tls=tls,
            metrics=metrics,
            secondary_port=secondary_port,
            zone=zone,
            authority=authority,
            cert=cert,
            key=key,
            primary=primary,
            secondary=secondary,
            reload=lambda: hang_up(primary.pid, primary.log),
        )
        assert "Traceback" not in primary.log.read_text() + secondary.log.read_text()


def test_every_worker_answers_and_logs_through_the_main_process(pair):
    def all_have_logged():
        versions(pair.port)
        log = pair.primary.log.read_text()
        line = "[{}] 127.0.0.1 udp version.example. TXT NOERROR"
        return all(line.format(pid) in log for pid in workers_of(pair.primary))

    wait_until(all_have_logged)


def test_workers_accept_each_others_cookies(pair):
    def exchange(cookie):
        option = dns.edns.CookieOption(b"12345678", cookie)
        return ask(pair.port, "ns.example", options=[option]).options[0].server

    cookie = exchange(b"")
    assert {exchange(cookie) for _ in range(32)} == {cookie}


def test_a_reload_reaches_every_worker_of_the_primary_and_of_the_secondary(pair):
    write_zone(pair.zone, 2)
    cert, key = pair.authority.issue("ns.example")
    shutil.copy(cert, pair.cert)
    shutil.copy(key, pair.key)
    workers = workers_of(pair.primary)
    log = pair.reload()
    assert "with errors" not in log and "Still waiting" not in log
    assert versions(pair.port) == {"2"}
    assert {certificate_at(pair.tls) for _ in range(8)} == {Path(cert).read_text()}
    assert workers_of(pair.primary) == workers
    wait_until(lambda: versions(pair.secondary_port) == {"2"})
    assert list((pair.zone.parent / "copies").iterdir())


def test_replacements_serve_the_last_good_zone_and_no_total_goes_back(pair):
    write_zone(pair.zone, 3)
    pair.reload()
    wait_until(lambda: versions(pair.secondary_port) == {"3"})
    pair.zone.write_text("broken")
    assert pair.reload().count("Keeping the old zone") == 1
    for _ in range(20):
        ask(pair.port, "none.example")
    before = scrape(pair.metrics)
    assert (before["queries_total/NXDOMAIN/udp"], before["workers"]) == (20, WORKERS)

    kill_all(pair.primary)
    kill_all(pair.secondary)
    # No query is repeated: those that come meanwhile wait for the new workers.
    assert versions(pair.port) == versions(pair.secondary_port) == {"3"}
    ask(pair.port, "none.example")
    after = scrape(pair.metrics)
    assert (after["queries_total/NXDOMAIN/udp"], after["worker_deaths_total"]) == (21, WORKERS)
    assert all(after[name] >= value for name, value in before.items())

    write_zone(pair.zone, 4)
    pair.reload()
    wait_until(lambda: versions(pair.secondary_port) == {"4"})


def test_a_worker_that_cannot_take_an_update_fails_the_reload_and_is_replaced(pair):
    pid = min(workers_of(pair.primary))
    cert, key = pair.authority.issue("ns.example")
    shutil.copy(cert, pair.cert)
    shutil.copy(key, pair.key)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (0, 0))
    log = pair.reload()
    assert f"Worker {pid} did not take the update" in log and "with errors" in log
    assert {certificate_at(pair.tls) for _ in range(8)} == {Path(cert).read_text()}


def test_a_stopped_worker_keeps_no_zone_from_the_others_and_the_reload_unfinished(pair):
    stopped, other = workers_of(pair.primary)
    start = len(pair.primary.log.read_text())
    write_zone(pair.zone, 5)
    os.kill(stopped, signal.SIGSTOP)
    try:
        os.killpg(pair.primary.pid, signal.SIGHUP)
        query = dns.message.make_query("version.example", "TXT")

        def is_served():
            with contextlib.suppress(dns.exception.Timeout):
                return texts(dns.query.udp(query, HOST, 0.05, pair.port)) == ["5"]

        wait_until(is_served)
        assert "Reload finished" not in pair.primary.log.read_text()[start:]
    finally:
        os.kill(stopped, signal.SIGCONT)
    wait_until(lambda: "Reload finished" in pair.primary.log.read_text()[start:])
    assert (versions(pair.port), workers_of(pair.primary)) == ({"5"}, {stopped, other})


def test_no_workers_death_undoes_a_transfer_that_could_not_be_saved(tmp_path):
    source, port = free_port(), free_port()
    write_zone(tmp_path / "example.secondary", 1)
    zone = write_zone(tmp_path / "zone", 2, delegations(300))
    primary = twistd("ideleg-auth", source, "--bindzone", zone, "--allow-transfer", HOST)
    command = twistd("ideleg-auth", port, "--secondary", f"{HOST}:{source}/example")
    command = [peer("prlimit"), "--fsize=16384", *command, "--workers", WORKERS]
    with running(command, tmp_path, port) as secondary:
        assert versions(port) == {"1"}
        with running(primary, tmp_path, source):
            hang_up(secondary.pid, secondary.log)
            wait_until(lambda: versions(port) == {"2"})
        kill_all(secondary)
        assert versions(port) == {"2"}
        assert "Could not save example." in secondary.log.read_text()


def test_a_scrape_does_not_hang_on_a_stopped_worker(pair):
    before = scrape(pair.metrics)
    pid = min(workers_of(pair.primary))
    os.kill(pid, signal.SIGSTOP)
    try:
        after = scrape(pair.metrics)
    finally:
        os.kill(pid, signal.SIGCONT)
    assert after["query_duration_seconds_count"] >= before["query_duration_seconds_count"] > 0


@pytest.mark.parametrize(
    "runner, end",
    [
        (["twist", "--reactor", "asyncio"], lambda pid: os.kill(pid, signal.SIGKILL)),
        (["twistd", "-n", "--pidfile="], lambda pid: os.killpg(pid, signal.SIGTERM)),
    ],
    ids=["killed", "whole group terminated"],
)
def test_workers_do_not_outlive_the_main_process(tmp_path, runner, end):
    port = free_port()
    command = [BIN / runner[0], *runner[1:], "ideleg-auth", "--port", port, "--workers", WORKERS]
    with running([*command, "--bindzone", write_zone(tmp_path / "zone")], tmp_path, port) as main:
        workers = workers_of(main)
        assert versions(port) == {"1"}
        end(main.pid)
        main.wait(PATIENCE)
        wait_until(lambda: not any(map(status_of, workers)), "the workers' end")
        assert "Traceback" not in main.log.read_text()
