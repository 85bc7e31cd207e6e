"""Measure both services beside BIND, NSD and Unbound, and print Markdown tables."""

import argparse
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.report import Report
from tests.benchmarks.rows import ROWS, Bench
from tests.benchmarks.servers import BenchmarkError, Servers
from tests.support.processes import peer

PEERS = {"named": "-v", "nsd": "-v", "unbound": "-V", "dnsperf": "-h"}


def main():
    arguments = _parse_arguments(ROWS)
    if missing := [name for name in (*PEERS, "unshare", "taskset", "ip") if not _has(name)]:
        sys.exit(f"these programs are missing: {', '.join(missing)}")
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        sys.exit("two cores are needed: one for the server and one for the load")
    _enter_namespace(arguments.isolated)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))  # so that servers are ended
    os.sched_setaffinity(0, {cores[0]})
    report, failed = Report(), False
    with tempfile.TemporaryDirectory(prefix="ideleg-bench-") as directory:
        servers = Servers(directory, server_core=cores[-1], load_core=cores[0])
        cache = arguments.cache.absolute()
        bench = Bench(servers, report, Path(directory), cache, arguments.rounds, arguments.seconds)
        for row in arguments.rows or ROWS:
            print(f"measuring {row}", file=sys.stderr)
            try:
                ROWS[row](bench)
            except (BenchmarkError, subprocess.TimeoutExpired) as error:
                print(f"{row}: {error}", file=sys.stderr)
                failed = True
    print(_machine(len(cores)), report, sep="\n\n")
    return int(failed)


def _parse_arguments(rows):
    parser = argparse.ArgumentParser("tox -e bench --", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(rows)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5, help="runs of each server (default: 5)")
    parser.add_argument("--seconds", type=int, default=2, help="length of a run (default: 2)")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path("build/benchmarks"),
        help="where zones are kept between runs (default: %(default)s)",
    )
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := [row for row in arguments.rows if row not in rows]:
        parser.error(f"no such row: {unknown[0]} (choose from {', '.join(rows)})")
    if min(arguments.rounds, arguments.seconds) < 1:
        parser.error("--rounds and --seconds must be at least 1")
    return arguments


def _enter_namespace(is_inside):
    """Start again in a network of our own, where port 53 is free and no packet can leave."""
    if not is_inside:
        again = [sys.executable, "-m", "tests.benchmarks", "--isolated", *sys.argv[1:]]
        os.execvp("unshare", ["unshare", "--net", "--map-root-user", *again])
    subprocess.run([peer("ip"), "link", "set", "lo", "up"], check=True)


def _has(program):
    return shutil.which(program, path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")


def _machine(cores):
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    parts = [f"{model[1] if model else platform.machine()}, {cores} cores"]
    parts += [f"Linux {platform.release()}", f"Python {platform.python_version()}"]
    for program, option in PEERS.items():
        said = subprocess.run([peer(program), option], capture_output=True, text=True)
        version = re.search(r"\d+\.\d+\.\d+", said.stdout + said.stderr)
        parts.append(f"{program} {version[0] if version else ''}")
    return "; ".join(parts) + "."


if __name__ == "__main__":
    sys.exit(main())
