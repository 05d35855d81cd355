"""The HTTP of one request: send it with a credential, and pass the reply back."""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from urllib.parse import urlsplit

import trio

from authctl.common import api
from authctl.errors import AuthctlError
from authctld.api.body import JsonBody, off_loop
from authctld.api.dialect import Call, Dialect, Headers
from authctld.base.log import log
from authctld.credentials.kinds.kind import Credential
from authctld.proxy import guards, http1, masking, rewrite
from authctld.proxy.body import SMALL, Body
from authctld.proxy.downstream import IDLE_LIMIT, Downstream
from authctld.proxy.guards import Head
from authctld.proxy.upstream import Broken, Pool, Upstream
from authctld.usage.admission import MeteredRequest

# A server that closes an idle connection as we send does so at once. A later close may follow
# work that it bills.
_CLOSE_RACE = 5.0
_MAX_REWRITTEN = guards.MIB  # a reply that must be read whole
_KEEP_ANYWAY = 1.0  # a body that has been sent. Most 401s and 429s come sooner
_ERROR_WAIT = 2.0
_MAX_PIECES = 64  # of one read, that keep their own chunks
_UNREADABLE = "authctl: this reply is withheld, because it cannot be checked for secrets"

Piece = bytes | bytearray | memoryview


class Forwarder:
    """Whoever makes one calls `close`, however the request ends."""

    def __init__(self, pool: Pool, tool: Downstream, head: Head, body: Body) -> None:
        self._pool, self._tool, self._head, self._body = pool, tool, head, body
        self._upstream: Upstream | None = None
        self._sent_whole = False
        self._call: Call | None = None  # as a dialect was given it, but for the body

    async def send(self, credential: Credential, metered: MeteredRequest) -> http1.Message:
        """Returns once the reply's head has come. Call it again for another try."""
        new = False
        while True:
            upstream = await self._transmit(credential, metered, new=new)
            sent_at = trio.current_time()
            try:
                while self._body.holds_memory:
                    with trio.move_on_after(_KEEP_ANYWAY):
                        return await upstream.read_head(self._head.method)
                    if self._body.is_in_the_way:  # a long answer must not hold up the queue
                        self._body.release()
                        metered.body = None
                return await upstream.read_head(self._head.method)
            except Broken:
                raced = upstream.idle_since is not None and not upstream.heard
                soon = trio.current_time() - sent_at < _CLOSE_RACE and not upstream.timed_out
                if not (raced and soon and self._body.replayable):
                    raise _broken(credential.profile, upstream) from None
            new = True

    async def pass_on(self, used: Credential, metered: MeteredRequest, added: Headers) -> None:
        """Give the tool the last reply, with the `added` headers."""
        tool, upstream, head = self._tool, self._upstream, self._head
        assert upstream and upstream.reply
        reply, translation = upstream.reply, None
        status, headers, fields = reply.status, reply.headers, reply.fields
        if used.dialect and self._call:
            translation = used.dialect.reply(self._call, status, headers)
        if translation:
            headers, fields = translation.headers, http1.by_name(translation.headers)
        headers = rewrite.for_tool(headers, fields) + added
        self._body.release()
        metered.body = None
        if 300 <= status < 400 and rewrite.quotes_params(headers, used.params):
            raise _redirected(used.profile, status)
        secrets = rewrite.destination(used).secrets(status)
        encoding = _encoding(fields)
        has_body = head.method != "HEAD" and status not in (204, 304)
        sized = not has_body or (b"content-length" in fields and b"transfer-encoding" not in fields)
        is_batch = status < 300 and guards.describes_batches(head.path)
        try:
            if has_body and not translation and (is_batch or (encoding and status >= 300)):
                if (body := await self._rewritten(upstream, reply, encoding, secrets)) is not None:
                    headers, sized = rewrite.for_new_body(headers, len(body)), True
                    reply.body = [body]
                mask = None
            else:
                mask = masking.for_body(secrets, encoding)
            headers = masking.masked_headers(headers, secrets)
            headers = metered.reply(status, headers)
            sized = sized and not metered.edits_reply
            tool.start_reply(status, masking.masked(reply.text, secrets), headers, sized=sized)
            while True:
                pieces, reply.body, last = reply.body, [], reply.complete
                if translation:
                    pieces = [translation.feed(b"".join(pieces))]
                    pieces += [translation.finish()] if last else []
                elif len(pieces) > _MAX_PIECES:
                    pieces = [b"".join(pieces)]
                if mask:
                    pieces = await mask.apply(pieces, last=last)
                if metered.edits_reply:
                    data = await metered.feed(b"".join(pieces))
                    tool.send([data + metered.tail() if last else data], last=last)
                else:
                    try:
                        tool.send(pieces, last=last)
                    finally:  # second, so that the tool does not wait for it
                        await metered.feed(b"".join(pieces))
                if tool.behind:
                    await tool.flush()
                if last:
                    return
                await upstream.receive()
        except Broken:
            raise _broken(used.profile, upstream) from None
        except masking.Quoted:
            message = f"{used.profile}: a reply was cut off, because it quotes the credential"
            log.warning("%s", message)
            raise AuthctlError("redirected", message) from None

    async def error_text(self) -> bytes:
        """The last reply's body, if it is short and prompt. It can still be passed on."""
        upstream = self._upstream
        assert upstream and upstream.reply
        reply = upstream.reply
        with trio.move_on_after(_ERROR_WAIT), contextlib.suppress(Broken):
            await _read_whole(upstream, reply)
        encoding = _encoding(reply.fields)
        return masking.decoded(b"".join(reply.body), encoding, _MAX_REWRITTEN) or b""

    def release(self) -> None:
        """Give the connection back. It is kept if both request and reply were whole."""
        if upstream := self._upstream:
            self._pool.release(upstream, reusable=upstream.start_over() and self._sent_whole)
        self._upstream, self._sent_whole = None, False

    def close(self) -> None:
        self.release()
        self._body.release()

    async def _transmit(
        self, credential: Credential, metered: MeteredRequest, *, new: bool
    ) -> Upstream:
        self.release()
        method, body = self._head.method, metered.body
        pieces: Sequence[Piece] | None = None if body is None else body.pieces
        if pieces is None and self._body.is_whole:
            pieces = self._body.kept
        if credential.dialect:
            call = await self._translate(credential, credential.dialect, metered)
            url = urlsplit(call.url)
            method, origin = call.method, api.origin(call.url)
            target = f"{url.path}?{url.query}" if url.query else url.path
            headers, pieces = [rewrite.host(origin), *call.headers], call.body.pieces
        else:
            to = rewrite.destination(credential)
            origin, target = to.origin, to.target(self._head)
            headers = to.headers(self._head, metered.betas)
            if metered.uncompressed:
                headers = [pair for pair in headers if pair[0].lower() != b"accept-encoding"]
                headers.append((b"accept-encoding", b"identity"))
        length = self._body.length if pieces is None else sum(map(len, pieces))
        if length is None:
            headers.append((b"Transfer-Encoding", b"chunked"))
        elif length or method in ("POST", "PUT", "PATCH"):
            headers.append((b"Content-Length", b"%d" % length))
        head = http1.head(f"{method} {target.replace(' ', '%20')} HTTP/1.1".encode(), headers)
        if pieces is None:
            await self._body.reserve()
        new |= self._body.may_outgrow and length is not None  # it could not be sent again
        upstream = self._upstream = await self._pool.take(origin, new=new)
        metered.sent()
        if pieces is None:
            self._sent_whole = await self._stream(upstream, head, chunked=length is None)
        else:
            self._sent_whole = await _send_all(upstream, [head, *pieces])
        return upstream

    async def _translate(
        self, credential: Credential, dialect: Dialect, metered: MeteredRequest
    ) -> Call:
        head = self._head
        headers = rewrite.for_dialect(head, metered.betas)
        body = metered.body or JsonBody(b"")
        asked = Call(head.method, head.target, headers, body, metered.models)
        call = await off_loop(len(body), partial(dialect.request, asked))
        self._call = replace(asked, body=JsonBody(b""))
        return call

    async def _stream(self, upstream: Upstream, head: bytes, *, chunked: bool) -> bool:
        """Send the body as it arrives. False if the upstream stopped listening."""
        body = self._body
        start = [*body.kept]
        if not start and (piece := await body.piece()):  # so that a small request takes one packet
            start = [piece]
        pieces: list[Piece] = [head, *(map(_chunk, start) if chunked else start)]
        while await _send_all(upstream, pieces):
            if (piece := await body.piece()) is None:
                return not chunked or await upstream.send(_chunk(b""))
            pieces = [_chunk(piece) if chunked else piece]
        return False

    async def _rewritten(
        self, upstream: Upstream, reply: http1.Message, encoding: bytes, secrets: tuple[bytes, ...]
    ) -> bytes | None:
        """Read a reply whole. Returns the uncompressed body to send instead, if it needs one."""
        await _read_whole(upstream, reply)
        data = b"".join(reply.body)
        text = masking.decoded(data, encoding, _MAX_REWRITTEN) if reply.complete else None
        if text is None:
            if reply.status < 300:
                raise AuthctlError("redirected", _UNREADABLE.removeprefix("authctl: "))
            reply.complete, reply.keep_alive = True, False
            error = {"type": "api_error", "message": _UNREADABLE}
            return json.dumps({"type": "error", "error": error}).encode()
        changed = masking.masked(text, secrets)
        if reply.status < 300:
            changed = rewrite.with_our_results_url(changed, self._head.fields[b"host"])
        return None if changed == text else changed


async def _read_whole(upstream: Upstream, reply: http1.Message) -> None:
    """Or until it proves too large."""
    while not reply.complete and sum(map(len, reply.body)) <= _MAX_REWRITTEN:
        if len(reply.body) > _MAX_PIECES:
            reply.body = [b"".join(reply.body)]
        await upstream.receive()


def _encoding(fields: dict[bytes, bytes]) -> bytes:
    return fields.get(b"content-encoding", b"").lower().removeprefix(b"identity")


async def _send_all(upstream: Upstream, pieces: list[Piece]) -> bool:
    """Small pieces share a packet."""
    small = b""
    for piece in pieces:
        if len(small) + len(piece) <= SMALL:
            small += piece
        elif (small and not await upstream.send(small)) or not await upstream.send(piece):
            return False
        else:
            small = b""
    return not small or await upstream.send(small)


def _chunk(piece: Piece) -> bytes:
    return b"".join((b"%x\r\n" % len(piece), piece, b"\r\n"))


def _broken(profile: str, upstream: Upstream) -> AuthctlError:
    if upstream.timed_out:
        minutes = f"{IDLE_LIMIT / 60:.0f} minutes"
        return AuthctlError("timeout", f"{profile}: the API was silent for {minutes}")
    message = f"{profile}: the connection to the API broke"
    return AuthctlError("unreachable", message, "authctl status --probe")


def _redirected(profile: str, status: int) -> AuthctlError:
    message = (
        f"{profile}: the gateway answered {status}, perhaps for a sign-in. "
        "The reply is withheld, because it quotes one of the profile's params"
    )
    return AuthctlError("redirected", message, "authctl gateway --help")
