"""`ideleg control` against running services."""

import json
from types import SimpleNamespace

import pytest

from tests.support.processes import HOST, free_port, running, twistd, wait_until
from tests.support.services import ask, children_of, control, versions, write_zone, zones_at


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A primary in one process, and its secondary with workers."""
    directory, source, port = tmp_path_factory.mktemp("control"), free_port(), free_port()
    zone = write_zone(directory / "zone")
    first = twistd("ideleg-auth", source, "--bindzone", zone, "--allow-transfer", HOST)
    second = twistd("ideleg-auth", port, "--secondary", f"{HOST}:{source}/example", "--workers", 2)
    second += ["--secondary", f"{HOST}:{source}/absent"]
    with (
        running([*first, "--control", "first"], directory, source),
        running([*second, "--control", "second"], directory, port) as process,
    ):
        wait_until(lambda: versions(port) == {"1"})
        yield SimpleNamespace(
            primary=directory / "first",
            secondary=directory / "second",
            zone=zone,
            source=source,
            port=port,
            process=process,
        )


def test_status_speaks_for_all_workers(pair):
    wait_until(lambda: zones_at(pair.secondary)["absent."]["last_error"])
    shown = json.loads(control(pair.secondary, "status", "--json").out)
    assert {worker["pid"] for worker in shown["workers"]} == children_of(pair.process.pid)
    assert [(zone["name"], zone["serial"]) for zone in shown["zones"]] == [
        ("absent.", None),
        ("example.", 1),
    ]
    result = control(pair.secondary, "status")
    assert result.status == 0 and "workers: 2 of 2 respond" in result.out
    assert "absent. secondary, not served" in result.out
    assert "example. secondary, serial 1" in result.out


def test_reload_waits_and_says_what_stayed_old(pair):
    pair.zone.write_text("broken")
    result = control(pair.primary, "reload")
    assert result.status == 1 and f"Keeping the old zone example.: {pair.zone}:1" in result.err
    assert "Keeping the old zone" in control(pair.primary, "status").out
    write_zone(pair.zone, 2)
    result = control(pair.primary, "reload")
    assert (result.status, result.err) == (0, "") and "example. with serial 2" in result.out
    assert versions(pair.source) == {"2"}


def test_retransfer_takes_even_a_lower_serial_to_every_worker(pair):
    write_zone(pair.zone, 0)
    assert "warning: The zone example. changed" in control(pair.primary, "reload").out
    result = control(pair.secondary, "retransfer", "Example")
    assert (result.status, result.out) == (0, "Transferred the zone example. with serial 0\n")
    assert versions(pair.port) == {"0"}


@pytest.mark.parametrize(
    "words, status, cause",
    [
        ("retransfer absent", 1, "Could not transfer absent."),
        ("retransfer other", 1, "not a secondary zone"),
        ("retransfer a..b", 2, "a..b"),
        ("retransfer", 2, "retransfer takes ZONE"),
        ("stats", 2, "did you mean 'status'?"),
    ],
)
def test_a_command_that_cannot_be_carried_out_says_why(pair, words, status, cause):
    result = control(pair.secondary, *words.split())
    assert (result.status, result.out) == (status, "") and cause in result.err


def test_the_resolver_has_status_and_reload(tmp_path):
    port, path = free_port(), tmp_path / "control"
    (tmp_path / "hints").write_text(f". NS ns.\nns. A {HOST}\n")
    command = twistd("ideleg-resolver", port, "--root-hints", "hints", "--control", path)
    command += ["--upstream-allow", "127.0.0.0/8", "--upstream-port", free_port(), "--workers", 2]
    with running(command, tmp_path, port) as process:
        ask(port, "localhost")
        shown = json.loads(control(path, "status", "--json").out)
        assert (len(shown["workers"]), shown["cache_entries"]) == (2, 0)
        assert control(path, "reload").status == 0
        (tmp_path / "hints").write_text("")
        assert "Keeping the old --root-hints" in control(path, "reload").err
        assert control(path, "retransfer", "example").status == 2
        process.terminate()
        process.wait()
        assert not path.exists()
