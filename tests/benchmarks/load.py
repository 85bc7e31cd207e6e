"""Putting load on a server: with dnsperf, and over QUIC, which dnsperf lacks, with aioquic."""

import asyncio
import contextlib
import re
import subprocess
import tempfile
import time
from dataclasses import dataclass

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import StreamDataReceived

from ideleg_twisted.records import names, types
from ideleg_twisted.wire import edns
from ideleg_twisted.wire.query import make_query
from tests.benchmarks.servers import BenchmarkError
from tests.support.processes import HOST, peer

OUTSTANDING = 100  # dnsperf's default
TIMEOUT = 10  # seconds; longer than a resolver takes to give up


@dataclass
class Run:
    answered: int
    lost: int
    rate: float  # answers a second
    cpu: float  # the server's seconds for each answer
    size: int  # octets in the average reply
    p99: float | None  # seconds


def dnsperf(
    server,
    asked,
    rcode,
    seconds,
    *,
    latency=False,
    repeat=False,
    mode="udp",
    port=None,
    clients=1,
    cookie=b"",
):
    """Ask for each name once, or with `repeat` again and again, for at most `seconds`.

    To learn the latency dnsperf must print every reply, which slows it.
    """
    with tempfile.NamedTemporaryFile("w") as file, tempfile.TemporaryFile("w+") as output:
        file.writelines(f"{name} A\n" for name in asked)
        file.flush()
        options = {"-s": HOST, "-p": port or server.port, "-m": mode, "-d": file.name}
        options |= {"-l": seconds, "-t": TIMEOUT, "-q": OUTSTANDING} | ({} if repeat else {"-n": 1})
        options["-c"] = clients  # each has a port of its own, by which the kernel picks a worker
        options["-b"] = 1024  # KiB; with its default buffer dnsperf drops large replies itself
        if cookie:
            options["-E"] = f"{edns.COOKIE}:{cookie.hex()}"
        command = [peer("dnsperf"), "-D", *(str(word) for pair in options.items() for word in pair)]
        command += ["-v"] * latency
        before = server.cpu_time()
        ended = subprocess.run(
            command, stdout=output, stderr=subprocess.PIPE, text=True, timeout=seconds + 3 * TIMEOUT
        )
        cpu = server.cpu_time() - before
        output.seek(0)
        report = output.read()

    def figure(pattern):
        if not (match := re.search(pattern, report[-2000:])):
            said = report[-900:] + ended.stderr[-300:]
            raise BenchmarkError(f"dnsperf had no answer from {server.name}:\n{said}")
        return match[1]

    answered, codes = int(figure(r"completed: +(\d+)")), figure(r"Response codes: +(\w.*)")
    if codes != f"{rcode} {answered} (100.00%)":
        raise BenchmarkError(f"{server.name} should have answered {rcode}, but gave {codes}")
    delays = map(float, re.findall(r"^> [A-Z]+ \S+ A ([\d.]+)$", report, re.MULTILINE))
    return Run(
        answered,
        lost=int(figure(r"lost: +(\d+)")),
        rate=float(figure(r"per second: +([\d.]+)")),
        cpu=cpu / answered,
        size=int(figure(r"request \d+, response (\d+)")),
        p99=_p99(delays) if latency else None,
    )


def over_quic(server, asked, seconds, port, ca_file):
    """Ask for each name once over one connection, for at most `seconds`."""
    queries = (make_query(names.from_text(name), types.A, dnssec_ok=True) for name in asked)
    delays, sizes = [], []

    async def keep_asking(client, deadline):
        while (sent := time.monotonic()) < deadline and (query := next(queries, None)):
            reply = await client.ask(query)
            if reply[3] & 0x0F:
                raise BenchmarkError(f"{server.name} gave the rcode {reply[3] & 0x0F} over QUIC")
            delays.append(time.monotonic() - sent)
            sizes.append(len(reply))

    async def run():
        settings = QuicConfiguration(alpn_protocols=["doq"], cafile=ca_file)
        async with (
            asyncio.timeout(seconds + TIMEOUT),
            connect(HOST, port, configuration=settings, create_protocol=_QuicClient) as client,
        ):
            began = time.monotonic()
            await asyncio.gather(
                *(keep_asking(client, began + seconds) for _ in range(OUTSTANDING))
            )
            return time.monotonic() - began

    before = server.cpu_time()
    try:
        elapsed = asyncio.run(run())
    except (TimeoutError, ConnectionError) as error:
        raise BenchmarkError(f"{server.name} stopped answering over QUIC: {error!r}") from None
    cpu, count = server.cpu_time() - before, len(delays)
    return Run(count, 0, count / elapsed, cpu / count, sum(sizes) // count, _p99(delays))


class _QuicClient(QuicConnectionProtocol):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._waiting = {}

    def ask(self, query):
        stream = self._quic.get_next_available_stream_id()
        self._waiting[stream] = self._loop.create_future(), bytearray()
        self._quic.send_stream_data(stream, len(query).to_bytes(2) + query, end_stream=True)
        self._transmit_soon()
        return self._waiting[stream][0]

    def quic_event_received(self, event):
        if isinstance(event, StreamDataReceived) and event.stream_id in self._waiting:
            self._waiting[event.stream_id][1].extend(event.data)
            if event.end_stream:
                future, data = self._waiting.pop(event.stream_id)
                with contextlib.suppress(asyncio.InvalidStateError):  # cancelled at the timeout
                    future.set_result(data[2:])


def _p99(delays):
    ordered = sorted(delays)
    return ordered[len(ordered) * 99 // 100]
