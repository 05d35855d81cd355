"""The HTTP clients. Each side of a row gets the same one."""

import http.client
import json
import os
from pathlib import Path
from time import perf_counter

import h11

from bench import messages
from bench.lab import LOOPBACK, dial, output_of

SMALL = messages.prompt(2048)
_PATH = "/v1/messages"


class Endpoint:
    """Something that serves the Messages API, and the key or grant that it takes."""

    def __init__(self, port, token):
        self.port = port
        self.replies = 0  # good ones, so far
        self.received = 0  # bytes, of the last request that the upstream got
        self._headers = {
            "content-type": "application/json",
            "anthropic-version": "2023-06-01",
            "x-api-key": token,
        }

    def request(self, body):
        """Its bytes, and a parser that is ready for its reply."""
        framing = {"host": f"{LOOPBACK}:{self.port}", "content-length": str(len(body))}
        head = h11.Request(
            method="POST", target=_PATH, headers=[*(framing | self._headers).items()]
        )
        parser = h11.Connection(h11.CLIENT)
        return b"".join(map(parser.send, (head, h11.Data(body), h11.EndOfMessage()))), parser

    def one_by_one(self, body, count):
        """The seconds that each of `count` requests takes, on one connection.

        Only system calls are timed. A client's own work would flatter the slower side.
        """
        times = []
        with dial(self.port) as sock:
            for _ in range(count):
                request, parser = self.request(body)
                started = perf_counter()
                sock.sendall(request)
                data = sock.recv(65536)
                while data.startswith(b"HTTP/1.1 200") and not data.endswith(b"}"):
                    more = sock.recv(65536)
                    assert more, data
                    data += more
                times.append(perf_counter() - started)
                self.received = _check(parser, data, len(body))
        self.replies += count
        return times

    def flood(self, clients, seconds):
        """Replies a second to small requests, from wrk."""
        headers = [word for pair in self._headers.items() for word in ("-H", ": ".join(pair))]
        output = output_of(
            *("wrk", "-t1", f"-c{clients}", f"-d{seconds}", "--timeout", "60"),
            *("-s", Path(__file__).with_name("flood.lua"), *headers),
            f"http://{LOOPBACK}:{self.port}{_PATH}",
            env=os.environ | {"BODY": SMALL.decode(), "EXPECTED": messages.TEXT},
        )
        replies, faults, microseconds = map(int, output.splitlines()[-1].split())
        assert replies and not faults, output
        self.replies += replies
        return replies / microseconds * 1e6

    def post(self, body, path=_PATH, headers=None, allowed=(200,)):
        """The reply with its body unread, where the client's speed does not matter."""
        connection = http.client.HTTPConnection(LOOPBACK, self.port, timeout=120)
        headers = self._headers | {"connection": "close"} | (headers or {})
        connection.request("POST", path, body, headers)
        reply = connection.getresponse()
        assert reply.status in allowed, reply.read()
        self.replies += 1
        return reply


def events(parser, data):
    """What `data` adds to a reply, which must be a 200."""
    parser.receive_data(data)
    while (event := parser.next_event()) not in (h11.NEED_DATA, h11.PAUSED):
        assert getattr(event, "status_code", 200) == 200, data
        yield event


def _check(parser, data, size):
    head, *pieces, end = events(parser, data)
    assert isinstance(end, h11.EndOfMessage), data
    reply = json.loads(b"".join(piece.data for piece in pieces))
    assert reply["content"][0]["text"] == messages.TEXT, reply
    assert reply["usage"]["output_tokens"] == messages.OUTPUT_TOKENS, reply
    # LiteLLM does not pass this header on.
    if received := dict(head.headers).get(b"x-received"):
        assert int(received) > size, "the upstream answered before it had the whole body"
    return int(received or 0)
