"""Our listeners on each transport, against other people's clients."""

import subprocess

import dns.message
import dns.query
import pytest
from pytest_twisted import ensureDeferred

from ideleg_twisted.wire.exchange import H3, HTTPS, QUIC, TCP, TLS, UDP
from tests.support.processes import HOST, PATIENCE, peer
from tests.support.transport import EVERY, SERVER_NAME, authority, certificate, in_thread, rig

__all__ = ["authority", "certificate", "rig"]


@pytest.mark.parametrize(
    ("program", "transport", "option"),
    [
        ("kdig", UDP, "+notcp"),
        ("kdig", TCP, "+tcp"),
        ("kdig", TLS, "+tls"),
        ("kdig", HTTPS, "+https"),
        ("kdig", HTTPS, "+https-get"),
        ("kdig", QUIC, "+quic"),
        ("dig", UDP, "+notcp"),
        ("dig", TCP, "+tcp"),
        ("dig", TLS, "+tls"),
        ("dig", HTTPS, "+https"),
        ("dig", HTTPS, "+https-get"),
    ],
)
@ensureDeferred
async def test_kdig_and_dig_get_answers(rig, program, transport, option):
    command = [peer(program), f"@{HOST}", "-p", str(rig.listen(transport).port)]
    if transport not in (UDP, TCP):
        command += [f"+tls-ca={rig.authority.ca_file}", f"+tls-hostname={SERVER_NAME}"]
    command += [option, "+short", f"+timeout={PATIENCE}", "a.example", "TXT"]
    result = await in_thread(subprocess.run, command, capture_output=True, text=True)
    assert (result.stdout.split(), result.stderr) == ([f'"{HOST}"'], "")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # dnspython's use of its libraries
@pytest.mark.parametrize("transport", EVERY)
@ensureDeferred
async def test_dnspython_gets_answers(rig, transport):
    checked = {"verify": rig.authority.ca_file}
    function, options = {
        UDP: (dns.query.udp, {}),
        TCP: (dns.query.tcp, {}),
        TLS: (dns.query.tls, {"server_hostname": SERVER_NAME, **checked}),
        QUIC: (dns.query.quic, {"hostname": SERVER_NAME, **checked}),
        HTTPS: (dns.query.https, {"http_version": dns.query.HTTPVersion.H2, **checked}),
        H3: (dns.query.https, {"http_version": dns.query.HTTPVersion.H3, "post": False, **checked}),
    }[transport]
    query, port = dns.message.make_query("a.example", "TXT"), rig.listen(transport).port
    response = await in_thread(function, query, HOST, timeout=PATIENCE, port=port, **options)
    assert response.answer[0][0].strings == (HOST.encode(),)


@pytest.mark.parametrize(("transport", "mode"), [(TCP, "tcp"), (TLS, "dot"), (HTTPS, "doh")])
@ensureDeferred
async def test_dnsperf_loses_none_of_many_queries_at_once(rig, transport, mode, tmp_path):
    endpoint = rig.listen(transport)
    (tmp_path / "queries").write_text("a.example TXT\n" * 50)
    command = [peer("dnsperf"), "-m", mode, "-s", HOST, "-p", str(endpoint.port), "-n", "1"]
    command += ["-d", tmp_path / "queries", "-t", str(PATIENCE)]
    command += ["-O", f"doh-uri={endpoint}/dns-query"] if transport == HTTPS else []
    output = await in_thread(subprocess.check_output, command, text=True)
    assert "NOERROR 50 (100.00%)" in output
