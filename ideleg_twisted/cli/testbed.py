"""Run a signed DNS hierarchy on loopback, or measure what IDELEG costs in it.

FILE describes servers and zones in TOML. Without it there is a zone on two main
servers, with five customers on a server that supports IDELEG and on a legacy
one, which does not. For example:

  [servers]
  old = { ideleg = false }              # a legacy server
  safe = { transports = ["quic", "tls"] }

  [zones."example"]
  servers = ["old"]
  signing = "nsec3"                     # nsec, nsec3, opt-out or none

  [zones."shop.example"]
  servers = ["safe"]
  delegation = "ideleg"                 # ideleg, alias, cname, svcb-glue,
  records = "www A 203.0.113.1"         #   name-flag, name-menu or ns

exit status: 0 success, 1 a measured lookup failed, 2 bad usage or description"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.text import Text

from ideleg_twisted.cli.comparison_view import comparison_tables
from ideleg_twisted.cli.console import FAILURE, SUCCESS, CommandError, console, note, track
from ideleg_twisted.cli.testbed_view import command, dig, question_words, server_table, zone_table
from ideleg_twisted.testbed import comparison, exports
from ideleg_twisted.testbed.builtin import REPORT
from ideleg_twisted.testbed.chart import chart
from ideleg_twisted.testbed.description import Description, Signal, TestbedError
from ideleg_twisted.testbed.pictures import renderer_for
from ideleg_twisted.testbed.reader import parse_description, read_description
from ideleg_twisted.testbed.run_reactor import run_to_end, until_interrupted
from ideleg_twisted.testbed.running import RESOLVER_HOST, Testbed
from ideleg_twisted.testbed.servers import unused_ports


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="the description")
    parser.add_argument(
        "--compare",
        action="store_true",
        help="print the queries, round trips and bytes per lookup without IDELEG, and with "
        "IDELEG on no, some and all servers; then exit",
    )
    parser.add_argument(
        "--plot",
        metavar="FILE",
        type=Path,
        help="compare, and draw the result as .svg or .png",
    )


def run(arguments: argparse.Namespace) -> int:
    try:
        is_default = arguments.file is None
        description = parse_description(REPORT) if is_default else read_description(arguments.file)
        if arguments.compare or arguments.plot:
            return _compare(description, arguments.plot)
        run_to_end(lambda reactor: _serve(Testbed(reactor, description), console()))
    except comparison.MeasurementError as error:
        note(error, "ideleg testbed", "red")
        return FAILURE
    except TestbedError as error:
        raise CommandError(error) from None
    return SUCCESS


async def _serve(testbed: Testbed, output: Console) -> None:
    testbed.start()
    try:
        zones = zone_table(testbed.description, output.options.ascii_only)
        output.print(*zones, "", *server_table(testbed), "", *_instructions(testbed), sep="\n")
        await until_interrupted()
    finally:
        await testbed.stop()


def _instructions(testbed: Testbed) -> Iterator[str | Text]:
    description = testbed.description
    zone = description.leaves()[0]
    parent_server = next(iter(description.parent_of(zone).hosts.values()))
    configuration = exports.write_resolver_configuration(testbed)
    served = testbed.serve()
    our_port, unbound_port = unused_ports(RESOLVER_HOST, 2)
    yield "Ask the testbed's validating resolver, or a parent for its referral:"
    yield dig(*served, zone)
    yield dig(testbed.addresses[parent_server], testbed.port, zone, "+norec", "+dnssec")
    yield "Watch a resolution:"
    yield command("ideleg", "trace", *question_words(zone), "--config", configuration)
    yield "Run a resolver of your own against it:"
    service = ("ideleg-resolver", "--port", our_port, "--config", configuration)
    yield command("twistd", "-n", "--pidfile=", *service)
    yield f"Run Unbound against it, on port {unbound_port}:"
    yield command("unbound", "-d", "-c", exports.write_unbound_configuration(testbed, unbound_port))
    if any(_needs_stand_in_ports(description, origin) for origin in description.zones):
        yield "\nA name menu means ports 853 and 443. Only the testbed's own resolver knows their"
        yield "stand-ins: for any other, give those servers standard-ports = true."
    yield f"\nThe zone files are in {exports.write_zones(testbed)}."
    yield "Serving until Ctrl-C, which removes all files."


def _needs_stand_in_ports(description: Description, origin: bytes) -> bool:
    zone = description.zones[origin]
    servers = [description.servers[name] for name in zone.hosts.values()]
    return zone.delegation is Signal.NAME_MENU and not all(each.standard_ports for each in servers)


def _compare(description: Description, plot: Path | None) -> int:
    if plot:
        render = renderer_for(plot)
        if not plot.parent.is_dir():
            raise CommandError(f"{plot}: there is no such directory")
    progress = partial(track, least=0)
    rows = run_to_end(lambda reactor: comparison.compare(reactor, description, progress))
    measured, leaves = len(comparison.measured_zones(description)), len(description.leaves())
    share = f"the first {measured} of {leaves}" if measured < leaves else f"{measured}"
    scope = f"Mean per lookup over {share} leaf zone{'s' * (leaves > 1)}"
    console().print(*comparison_tables(rows, scope), sep="\n")
    if plot:
        plot.write_bytes(render(chart(rows, f"{scope}, measured with the resolver on loopback")))
        note(f"The picture is in {plot}")
    return SUCCESS
