"""Run a signed DNS hierarchy on loopback, or compare delegation designs in it.

FILE describes servers and zones in TOML. Without it there is a zone on two main
servers, with five customers on a server that supports IDELEG and on a legacy
one, which does not. For example:

  [servers]
  old = { ideleg = false }              # a legacy server
  stock = { software = "nsd" }          # nsd, knot or bind
  safe = { transports = ["quic", "tls"] }

  [zones."example"]
  servers = ["old", "stock"]
  signing = "nsec3"                     # nsec, nsec3, opt-out or none

  [zones."shop.example"]
  servers = ["safe"]
  delegation = "ideleg"                 # ideleg, alias, cname, svcb-glue,
  records = "www A 203.0.113.1"         #   name-flag, name-menu, deleg,
                                        #   deleg-include or ns

exit status: 0 success, 1 a measured lookup failed, 2 bad usage or description"""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.text import Text

from ideleg_twisted.cli.comparison_view import comparison_json, comparison_tables
from ideleg_twisted.cli.console import FAILURE, SUCCESS, CommandError, console, note, track
from ideleg_twisted.cli.designs_view import design_tables, designs_json
from ideleg_twisted.cli.testbed_view import command, dig, question_words, server_table, zone_table
from ideleg_twisted.testbed import comparison, exports
from ideleg_twisted.testbed.builtin import REPORT
from ideleg_twisted.testbed.chart import chart, designs_chart
from ideleg_twisted.testbed.description import Description, Signal, TestbedError
from ideleg_twisted.testbed.evaluation import evaluate
from ideleg_twisted.testbed.pictures import renderer_for
from ideleg_twisted.testbed.ports import unused_ports
from ideleg_twisted.testbed.reader import parse_description, read_description
from ideleg_twisted.testbed.round_trips import ROUND_TRIP, Link
from ideleg_twisted.testbed.run_reactor import run_to_end, until_interrupted
from ideleg_twisted.testbed.running import RESOLVER_HOST, Testbed

_MAX_RTT = 1000
_MAX_LOSS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="the description")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--designs",
        action="store_true",
        help="print what each of eight delegation designs costs, what it protects, and how it "
        "fares with legacy software; then exit",
    )
    mode.add_argument(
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
    parser.add_argument("--json", action="store_true", help="compare, and print JSON for each zone")
    parser.add_argument(
        "--rtt",
        metavar="MS",
        type=float,
        help="with --designs: add the waits at this round-trip time (20 if only --loss is given)",
    )
    parser.add_argument(
        "--loss",
        metavar="PERCENT",
        type=float,
        help="with --designs: add the waits when this share of packets is lost, each way",
    )


def run(arguments: argparse.Namespace) -> int:
    try:
        is_default = arguments.file is None
        description = parse_description(REPORT) if is_default else read_description(arguments.file)
        link = _link(arguments)
        if arguments.designs or arguments.compare or arguments.plot or arguments.json:
            return _compare(description, arguments, link)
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


def _compare(description: Description, arguments: argparse.Namespace, link: Link | None) -> int:
    if plot := arguments.plot:
        render = renderer_for(plot)
        if not plot.parent.is_dir():
            raise CommandError(f"{plot}: there is no such directory")
    progress = partial(track, least=0)
    measured, leaves = len(comparison.measured_zones(description)), len(description.leaves())
    share = f"the first {measured} of {leaves}" if measured < leaves else f"{measured}"
    scope = f"Mean per lookup over {share} leaf zone{'s' * (leaves > 1)}"
    if arguments.designs:
        if any(server.software for server in description.servers.values()):
            note("--designs runs on a virtual clock, so our own server stands in for `software`")
        designs = evaluate(description, link, progress)
        report, tables = designs_json(designs, link), design_tables(designs, scope, link)
        picture = designs_chart(designs, f"{scope}, measured with the resolver on a virtual clock")
    else:
        rows = run_to_end(lambda reactor: comparison.compare(reactor, description, progress))
        report, tables = comparison_json(rows), comparison_tables(rows, scope)
        picture = chart(rows, f"{scope}, measured with the resolver on loopback")
    if arguments.json:
        print(json.dumps({"leaf_zones": leaves, **report}, indent=2))
    else:
        console().print(*tables, sep="\n")
    if plot:
        plot.write_bytes(render(picture))
        note(f"The picture is in {plot}")
    return SUCCESS


def _link(arguments: argparse.Namespace) -> Link | None:
    if arguments.rtt is None and arguments.loss is None:
        return None
    if not arguments.designs:
        raise CommandError("--rtt and --loss need --designs")
    rtt = ROUND_TRIP * 1000 if arguments.rtt is None else arguments.rtt
    loss = arguments.loss or 0
    if not 1 <= rtt <= _MAX_RTT:
        raise CommandError(f"--rtt must be from 1 to {_MAX_RTT} milliseconds")
    if not 0 <= loss <= _MAX_LOSS:
        raise CommandError(f"--loss must be from 0 to {_MAX_LOSS} percent")
    return Link(rtt / 1000, loss / 100)
