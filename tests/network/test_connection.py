"""What is sent on a connection arrives whole and in order, and other tasks run meanwhile."""

import random
import socket
import ssl

import pytest
import trio

from authctld.base.connection import AT_ONCE, Connection
from harness.tls import server_context


@pytest.mark.parametrize("layers", [0, 1, 2])
async def test_any_pieces_come_back_whole_from_an_echo(layers):
    seeded, (context, ca_pem) = random.Random(layers), server_context()
    sizes = [3 * AT_ONCE, *[1] * 2000, *seeded.choices((0, 7, 16_384, 65_537), k=60)]
    pieces = list(map(seeded.randbytes, sizes))
    ours, theirs = socket.socketpair()
    ours.setblocking(False)

    async def echo():
        stream = trio.SocketStream(trio.socket.from_stdlib_socket(theirs))
        for _ in range(layers):
            stream = trio.SSLStream(stream, context, server_side=True)
        async for data in stream:
            await stream.send_all(data)

    async def send():
        assert not connection.send_at_once(pieces) and await connection.send()

    with ours, theirs, trio.fail_after(30):
        connection, received = Connection(ours), bytearray()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(echo)
            for _ in range(layers):
                await connection.start_tls(ssl.create_default_context(cadata=ca_pem), "127.0.0.1")
            nursery.start_soon(send)
            while len(received) < sum(sizes):
                received += await connection.receive()
            nursery.cancel_scope.cancel()
        assert received == b"".join(pieces) and not connection.has_input()


async def test_nothing_is_sent_after_a_send_that_was_cut_short():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(False)
        connection = Connection(ours)
        with trio.CancelScope() as scope:
            scope.cancel()
            await connection.send([bytes(AT_ONCE)])
        assert scope.cancelled_caught and 0 < len(theirs.recv(AT_ONCE)) < AT_ONCE
        assert not await connection.send([b"more"])
