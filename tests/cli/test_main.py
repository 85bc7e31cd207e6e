import contextlib
import os
import pty
import signal
import subprocess
import sys

import pytest

from ideleg_twisted.cli.console import LONG_WORK
from ideleg_twisted.cli.main import COMMANDS
from tests.support.zone_files import HEAD, ideleg

MODULE = [sys.executable, "-m", "ideleg_twisted.cli"]
LARGE = f"{HEAD}$GENERATE 1-{LONG_WORK} c$ NS ns\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_and_has_help(command):
    assert COMMANDS[command].split()[0] in ideleg("--help").out.partition(f"    {command} ")[2]
    status, out, _ = ideleg(command, "--help")
    assert (status, out.split()[:3]) == (0, ["usage:", "ideleg", command])


@pytest.mark.parametrize(
    "words", [["frob"], ["check"], ["check", "a", "--frob"], ["check", "no\nsuch\x1bfile"]]
)
def test_bad_usage_and_unreadable_input_get_one_line_and_status_2(words):
    status, out, err = ideleg(*words)
    assert (status, out, err[:-1].isprintable(), err[:6]) == (2, "", True, "ideleg")


def test_an_unknown_option_points_to_the_help_of_its_command():
    assert ideleg("check", "a", "--frob").err.endswith("--frob (see ideleg check --help)\n")


def test_with_no_command_the_commands_are_listed():
    status, _, err = ideleg()
    assert (status, "convert" in err) == (2, True)


def test_a_pipeline_that_ends_early_gets_no_traceback():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*MODULE, "convert", "-", "--to", "generic"], **pipes) as process:
        process.stdout.close()
        _, err = process.communicate(LARGE.encode())
    assert (process.returncode, err) == (141, b"")


def test_styled_output_into_a_closed_pipe_is_not_taken_for_a_failed_lookup():
    command = [*MODULE, "trace", "localhost", "--upstream-allow", "127.0.0.0/8"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_command_quietly_by_unwinding_it(tmp_path, number):
    def default_signals_and_no_output():
        signal.signal(number, signal.SIG_DFL)
        os.close(1)

    os.mkfifo(zone := tmp_path / "zone")
    options = {"stderr": subprocess.PIPE, "preexec_fn": default_signals_and_no_output}
    # Opening the pipe waits until the command reads it.
    with subprocess.Popen([*MODULE, "check", zone], **options) as process:
        with open(zone, "w"):
            process.send_signal(number)
        assert (process.stderr.read(), process.wait()) == (b"", 128 + number)


def test_a_terminal_gets_colour_and_progress(tmp_path):
    (tmp_path / "zone").write_text(LARGE + "c1 IDELEG 1 ns")
    ours, theirs = pty.openpty()
    command = [*MODULE, "check", tmp_path / "zone"]
    shown = b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={"TERM": "xterm"}):
        os.close(theirs)
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"\x1b[1;31merror" in shown
    assert b"Checking delegations" in shown
