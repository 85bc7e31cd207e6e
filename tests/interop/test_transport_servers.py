"""Our client on each transport, against other people's servers."""

import socket
import sys
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import gatherResults

from ideleg_twisted.wire.exchange import H3, HTTPS, QUIC, TCP, TLS, UDP, CertificateError, Endpoint
from tests.support import peers
from tests.support.processes import HOST, free_port, peer, running, wait_until
from tests.support.transport import SERVER_NAME, authority, certificate, rig, text_of

__all__ = ["authority", "certificate", "rig"]

ZONES = {
    "example.": "example. 60 SOA ns. a. 1 2 3 4 5\nexample. 60 NS ns.\n*.example. 60 TXT hello\n"
}


def endpoints(**ports):
    return {
        transport: Endpoint(HOST, port, transport, SERVER_NAME, "/q{?dns}")
        for transport, port in ports.items()
    }


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("peers")


@pytest.fixture(scope="module")
def nsd(home, certificate):
    tls = free_port()
    server = (
        f" ip-address: {HOST}@{tls}\n tls-port: {tls}\n"
        f' tls-service-pem: "{certificate.cert_file}"\n tls-service-key: "{certificate.key_file}"'
    )
    with peers.nsd(home, ZONES, server=server) as process:
        yield endpoints(udp=process.port, tcp=process.port, tls=tls)


@pytest.fixture(scope="module")
def bind(home, certificate):
    tls, https = free_port(), free_port()
    config = (
        f'tls own {{ cert-file "{certificate.cert_file}"; key-file "{certificate.key_file}"; }};\n'
        'http own { endpoints { "/q"; }; };'
    )
    options = (
        f"listen-on port {tls} tls own {{ {HOST}; }};\n"
        f"listen-on port {https} tls own http own {{ {HOST}; }};"
    )
    with peers.bind(home, ZONES, config=config, options=options):
        yield endpoints(tls=tls, https=https)


@pytest.fixture(scope="module")
def dnsdist(home, certificate, nsd):
    plain, https = free_port(), free_port()
    files = f'"{certificate.cert_file}", "{certificate.key_file}"'
    (home / "dnsdist.conf").write_text(
        f'setSecurityPollSuffix("")\nsetLocal("{HOST}:{plain}")\n'
        f'newServer("{HOST}:{nsd[UDP].port}"):setUp()\n'
        f'addDOHLocal("{HOST}:{https}", {files}, "/q")\n'
    )
    command = [peer("dnsdist"), "--supervised", "--disable-syslog", "-C", home / "dnsdist.conf"]
    with running(command, home, plain):
        yield endpoints(https=https)


@pytest.fixture(scope="module")
def aioquic(home, certificate):
    doq, h3 = free_port(), free_port()
    script = Path(peers.__file__).with_name("aioquic_server.py")
    command = [sys.executable, "-P", script, certificate.cert_file, certificate.key_file, doq, h3]
    with running(command, home) as process:
        wait_until(process.log.read_text, "aioquic")
        yield endpoints(quic=doq, h3=h3)


@pytest.fixture(
    params=[
        ("nsd", TCP),
        ("nsd", TLS),
        ("bind", TLS),
        ("bind", HTTPS),
        ("dnsdist", HTTPS),
        ("aioquic", QUIC),
        ("aioquic", H3),
    ],
    ids="-".join,
)
def endpoint(request):
    server, transport = request.param
    return request.getfixturevalue(server)[transport]


@pytest.fixture
def connections(endpoint, monkeypatch):
    """The sockets that are connected from now on."""
    found = []
    for method in socket.socket.connect, socket.socket.connect_ex:

        def recording(sock, address, method=method):
            found.append(sock)
            return method(sock, address)

        monkeypatch.setattr(socket.socket, method.__name__, recording)
    return found


@ensureDeferred
async def test_udp(rig, nsd):
    assert text_of(await rig.ask(nsd[UDP])) == "hello"


@ensureDeferred
async def test_a_thousand_queries_use_one_connection(rig, endpoint, connections):
    for group in range(8):
        names = [f"n{group}-{each}.example" for each in range(125)]
        replies = await gatherResults([rig.ask(endpoint, name) for name in names], True)
        assert set(map(text_of, replies)) == {"hello"}
    assert len(set(connections)) == 1
    if endpoint.transport != TCP:
        with pytest.raises(CertificateError):
            await rig.ask(endpoint._replace(tls_name="other.example"))
