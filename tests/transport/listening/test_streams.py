"""Listening on TCP and TLS, as clients with plain sockets see it."""

import contextlib
import errno
import socket
import ssl

import pytest
from pytest_twisted import ensureDeferred
from twisted.logger import capturedLogs, formatEvent

from ideleg_twisted.transport.framing import frame
from ideleg_twisted.transport.listening import streams
from ideleg_twisted.wire.exchange import HTTPS, TCP, TLS
from tests.support.processes import HOST, PATIENCE
from tests.support.transport import (
    TRANSFER_LENGTH,
    in_thread,
    question,
    receive,
    receive_all,
    send,
    text_of,
)

# The most 60 kB messages that the kernel's buffers on both sides can be expected to take.
BUFFERED = 400


@pytest.fixture(params=[TCP, TLS])
def connect(request, rig):
    async def connect(**limits):
        endpoint = rig.listen(request.param, limits=limits)
        return await in_thread(rig.socket if request.param == TCP else rig.secure_socket, endpoint)

    return connect


def end_input(sock):
    """Half-close, with no word of TLS."""
    socket.socket.shutdown(sock, socket.SHUT_WR)


@ensureDeferred
async def test_a_query_may_arrive_an_octet_at_a_time(rig, connect):
    client = await connect()
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for octet in frame(question()):
        client.send(bytes([octet]))
        await rig.turns(2)
    assert text_of(await in_thread(receive, client)) == HOST


@ensureDeferred
async def test_a_half_closed_client_gets_all_its_replies_and_then_the_end(rig, connect):
    client = await connect(streams=2)
    send(
        client, *(question(name, n) for n, name in enumerate(["hold", "a", "hold", "silent", "b"]))
    )
    end_input(client)
    await rig.until(lambda: len(rig.responder.held) == 2)
    await rig.turns(10)
    rig.responder.release()
    assert [reply[1] for reply in await in_thread(receive_all, client)] == [1, 0, 4, 2]


@ensureDeferred
async def test_a_long_pipeline_is_answered_whole(connect):
    client = await connect()
    send(client, *(question(ident=ident) for ident in range(1000)))
    end_input(client)
    replies = await in_thread(receive_all, client)
    assert [int.from_bytes(reply[:2]) for reply in replies] == list(range(1000))


@ensureDeferred
async def test_a_malformed_message_does_not_end_the_connection(connect):
    client = await connect()
    send(client, b"", b"short", question()[:-3], question())
    end_input(client)
    assert [reply[3] for reply in await in_thread(receive_all, client)] == [1, 0]


@ensureDeferred
async def test_a_transfer_is_streamed_whole_and_takes_turns_with_queries(connect):
    client = await connect()
    send(client, question("transfer", 1), question("a", 2))
    end_input(client)
    idents = [reply[1] for reply in await in_thread(receive_all, client)]
    assert idents == [1, 2] + [1] * (TRANSFER_LENGTH - 1)


@ensureDeferred
async def test_a_transfer_waits_for_its_reader_and_ends_with_it(rig, connect):
    client = await connect()
    send(client, question("endless"))
    await rig.until(lambda: rig.responder.produced)
    paused_at = await rig.settled(lambda: rig.responder.produced)
    assert paused_at < BUFFERED
    await in_thread(lambda: [receive(client) for _ in range(paused_at + 1)])
    client.close()
    await rig.until(lambda: rig.responder.ended_transfers)


@ensureDeferred
async def test_a_transfer_that_fails_closes_the_connection(rig, connect):
    client = await connect()
    send(client, question("broken"))
    assert len(await in_thread(receive_all, client)) == 1
    assert rig.take_failures() == [RuntimeError]


@ensureDeferred
async def test_a_client_that_does_not_read_is_not_served_further(rig, connect):
    send(await connect(), *[question("big")] * 2 * BUFFERED)
    await rig.until(lambda: rig.responder.packets)
    assert await rig.settled(lambda: len(rig.responder.packets)) < BUFFERED


@ensureDeferred
async def test_a_client_that_does_not_read_is_dropped_after_the_idle_time(rig):
    client = rig.socket(rig.listen(TCP, limits={"idle_time": 0.1}))
    send(client, question("endless"))
    await rig.until(lambda: rig.responder.ended_transfers)
    assert len(await in_thread(receive_all, client)) <= rig.responder.produced < BUFFERED


@ensureDeferred
async def test_a_trickle_of_octets_does_not_keep_a_connection_open(rig):
    client = rig.socket(rig.listen(TCP, limits={"idle_time": 0.05}))
    client.send((8000).to_bytes(2))
    with pytest.raises(ConnectionError):
        for _ in range(7000):
            client.send(b"x")
            await rig.turns(1, 0.002)


@ensureDeferred
async def test_waiting_for_the_responder_is_not_idling(rig):
    endpoint = rig.listen(TCP, limits={"idle_time": 0.1})
    waiting = rig.socket(endpoint)
    send(waiting, question("hold"))
    assert await in_thread(receive, rig.socket(endpoint)) is None
    rig.responder.release()
    assert len(await in_thread(receive_all, waiting)) == 1


@pytest.mark.parametrize("transport", [TLS, HTTPS])
@ensureDeferred
async def test_a_handshake_has_a_deadline(rig, transport):
    limits = {"handshake_time": 0.02, "idle_time": 10 * PATIENCE}
    client = rig.socket(rig.listen(transport, limits=limits))
    client.send(b"\x16\x03\x01")
    assert await in_thread(receive, client) is None


@ensureDeferred
async def test_cleartext_on_a_tls_port_is_not_answered(rig):
    client = rig.socket(rig.listen(TLS))
    send(client, question())
    assert await in_thread(receive_all, client) == rig.responder.packets == []


@ensureDeferred
async def test_replies_follow_the_clients_close_notify(rig):
    client = await in_thread(rig.secure_socket, rig.listen(TLS), "dot")
    assert client.selected_alpn_protocol() == "dot"
    send(client, question("hold"))
    await rig.until(lambda: rig.responder.held)
    client.setblocking(False)
    with contextlib.suppress(ssl.SSLWantReadError):
        client.unwrap()
    client.settimeout(PATIENCE)
    await rig.turns(10)
    rig.responder.release()
    assert text_of(await in_thread(receive, client)) == HOST


@ensureDeferred
async def test_stopping_answers_what_the_kernel_has_taken_and_logs_nothing(rig):
    with capturedLogs() as events:
        client = rig.socket(rig.listen(TCP))
        send(client, question())
        end_input(client)
        await rig.listeners.stop(PATIENCE)
    assert len(receive_all(client)) == 1 and not events


@ensureDeferred
async def test_a_client_refused_while_it_sends_gets_the_reply_and_no_reset(rig, monkeypatch):
    monkeypatch.setattr(streams, "LINGER", PATIENCE)
    client = await in_thread(rig.secure_socket, rig.listen(HTTPS))
    head = b"POST /x HTTP/1.1\r\nhost: a\r\ncontent-length: 16000000\r\n\r\n"
    await in_thread(client.sendall, head + bytes(16_000_000))
    assert (await in_thread(client.recv, 100)).startswith(b"HTTP/1.1 404")


@ensureDeferred
async def test_a_client_that_never_hangs_up_does_not_hold_up_stopping(rig, connect, monkeypatch):
    monkeypatch.setattr(streams, "LINGER", 0.01)
    client = await connect(idle_time=10 * PATIENCE)
    send(client, question())
    await in_thread(receive, client)
    stopped = rig.listeners.stop(10 * PATIENCE)
    await rig.until(lambda: stopped.called)


@ensureDeferred
async def test_a_shortage_of_descriptors_is_logged_once_and_waited_out(rig, monkeypatch):
    attempts = []

    def accept(sock):
        attempts.append(sock)
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patch, capturedLogs() as events:
        patch.setattr(socket.socket, "accept", accept)
        client = rig.socket(rig.listen(TCP))
        send(client, question())
        await rig.until(lambda: len(attempts) > 1)
    assert list(map(formatEvent, events)) == ["Cannot accept connections: Too many open files"]
    assert text_of(await in_thread(receive, client)) == HOST
