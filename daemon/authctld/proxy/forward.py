"""The HTTP of one request: send it with a credential, and pass the reply back."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import trio

from authctl.errors import AuthctlError
from authctld.api.body import LARGE, Encoded, JsonBody, off_loop
from authctld.api.dialect import Call, Headers
from authctld.api.dialects.common import error_body
from authctld.api.meter import is_compressed
from authctld.api.models import as_id
from authctld.base.connection import Buffer
from authctld.base.tasks import alongside
from authctld.credentials import Signer
from authctld.proxy import guards, http1, rewrite
from authctld.proxy.body import Body
from authctld.proxy.downstream import IDLE_LIMIT, Downstream
from authctld.proxy.guards import Head
from authctld.proxy.upstream import Broken, Pool, Upstream
from authctld.usage.admission import Admission, Attempt

# A server that closes an idle connection as we send does so at once. A later close may follow
# work that it bills.
_CLOSE_RACE = 5.0
_MAX_REWRITTEN = guards.MIB  # a reply that must be read whole
_KEEP_ANYWAY = 1.0  # a body that has been sent. Most 401s and 429s come sooner
_ERROR_WAIT, _AT_ONCE = 2.0, 0.002
_MAX_PIECES = 64  # of one read, that keep their own chunks
_NO_BODY = JsonBody(b"")


class Forwarder:
    """Carries one request's attempts upstream. Call `close`, however the request ends."""

    def __init__(
        self, pool: Pool, admission: Admission, tool: Downstream, head: Head, body: Body
    ) -> None:
        self._pool, self._admission = pool, admission
        self._tool, self._head, self._body = tool, head, body
        self._upstream: Upstream | None = None
        self._sent_whole = False
        self._raced = False  # the last attempt met a connection that the server was closing
        self._call: Call | None = None  # as a dialect was given it, but for the body

    async def send(self, signer: Signer, attempt: Attempt) -> http1.Message | None:
        """Return the reply once its head has come, or None if a new connection is worth a try."""
        try:
            upstream = await self._transmit(signer, attempt, new=self._raced)
        finally:
            if self._sent_whole:
                attempt.delivered()
        sent_at, reply = trio.current_time(), None
        if attempt.needs_estimate:
            self._admission.if_slow(attempt, partial(self.estimate, attempt))
        try:
            reply = await self._reply_head(upstream, attempt)
        except Broken:
            pass
        finally:
            self._admission.if_slow(attempt, None)
        # A server that gives up an idle connection closes it, perhaps with a 408.
        gave_up = reply.status == 408 if reply else not (upstream.heard or upstream.timed_out)
        was_idle = upstream.idle_since is not None and self._body.replayable
        self._raced = gave_up and was_idle and trio.current_time() - sent_at < _CLOSE_RACE
        if not (reply and reply.complete and reply.status == 200):  # or its own counts are here
            await self.estimate(attempt)
        if reply:
            name = signer.mask(reply.status).text(reply.fields.get(b"request-id", b""))
            attempt.answered(reply.status, as_id(name.decode("latin-1")), unread=self._raced)
        elif not self._raced:
            raise _broken(signer.profile, upstream)
        return None if self._raced else reply

    async def pass_on(self, used: Signer, attempt: Attempt, added: Headers) -> None:
        """Give the tool the last reply, with the `added` headers."""
        tool, upstream, head = self._tool, self._upstream, self._head
        assert upstream and upstream.reply
        reply, translation = upstream.reply, None
        status, headers, fields = reply.status, reply.headers, reply.fields
        if not reply.complete:
            self._drop_body(attempt)
        mask = used.mask(status)
        has_body = head.method != "HEAD" and status not in (204, 304)
        is_batch = has_body and status < 300 and guards.describes_batches(head.path)
        if 300 <= status < 400 and used.params_are_in(headers):
            raise _redirected(used.profile, status)
        is_encoded = b"content-encoding" in fields and is_compressed(headers)
        if has_body and (mask.is_needed or is_batch) and is_encoded:
            attempt.start_metering(headers)  # which finds it unreadable
            headers = _withhold(used.profile, reply)
            fields = http1.by_name(headers)
        if used.dialect and self._call:
            translation = used.dialect.reply(self._call, status, headers)
        if translation:
            headers, fields = translation.headers, http1.by_name(translation.headers)
        headers = rewrite.for_tool(headers, fields) + added
        sized = not has_body or (b"content-length" in fields and b"transfer-encoding" not in fields)
        try:
            if is_batch:
                await _read_whole(upstream, reply)
                if not reply.complete:
                    raise AuthctlError("redirected", "a reply about batches is over 1 MiB")
                body = rewrite.with_our_results_url(b"".join(reply.body), head.fields[b"host"])
                reply.body, headers, sized = [body], rewrite.for_new_body(headers, len(body)), True
            headers = attempt.start_metering(mask.headers(headers))
            sized = sized and not attempt.edits_reply
            tool.start_reply(status, mask.text(reply.text), headers, sized=sized)
            while True:
                pieces, reply.body, last = reply.body, [], reply.complete
                if translation:
                    pieces = [translation.feed(b"".join(pieces))]
                    pieces += [translation.finish()] if last else []
                elif len(pieces) > _MAX_PIECES:
                    pieces = [b"".join(pieces)]
                if mask.is_needed:
                    *first, final = pieces or [b""]
                    pieces = [*map(mask.feed, first), mask.feed(final, last=last)]
                if attempt.edits_reply:
                    data = attempt.feed(b"".join(pieces))
                    tool.send([data + attempt.finish() if last else data], last=last)
                else:
                    try:
                        tool.send(pieces, last=last)
                    finally:  # second, so that the tool does not wait for it
                        attempt.feed(b"".join(pieces))
                if tool.behind:
                    await tool.flush()
                if last:
                    attempt.finish()
                    return
                await upstream.receive()
        except Broken:
            raise _broken(used.profile, upstream) from None

    async def error_text(self) -> bytes:
        """The last reply's body, if it is short and prompt. It can still be passed on."""
        upstream = self._upstream
        assert upstream and upstream.reply
        reply = upstream.reply
        with trio.move_on_after(_ERROR_WAIT), contextlib.suppress(Broken):
            await _read_whole(upstream, reply)
        return b"".join(reply.body)

    async def estimate(self, attempt: Attempt) -> None:
        """Read the body to learn what it may cost, if only that can tell."""
        if attempt.needs_estimate and self._sent_whole and self._body.replayable:
            await self._admission.estimate(attempt, Encoded(self._body.kept))

    def release(self) -> None:
        """Give the connection back. It is kept if both request and reply were whole."""
        if upstream := self._upstream:
            self._pool.release(upstream, reusable=upstream.start_over() and self._sent_whole)
        self._upstream, self._sent_whole = None, False

    def close(self) -> None:
        self.release()
        self._body.release()

    async def _transmit(self, signer: Signer, attempt: Attempt, *, new: bool) -> Upstream:
        self.release()
        body = attempt.checked.body
        pieces: Sequence[Buffer] | None = None if body is None else body.pieces
        if pieces is None and self._body.is_whole:
            pieces = self._body.kept
        method, target = self._head.method, self._head.target
        headers = rewrite.for_upstream(self._head, signer, attempt.betas)
        url = target if signer.dialect else signer.base_url + target
        is_chat = self._head.path == guards.CHAT
        call = Call(method, url, headers, body or _NO_BODY, attempt.models, is_chat)
        if signer.dialect:
            self._call = replace(call, body=_NO_BODY)
            call = await off_loop(len(call.body), partial(signer.dialect.request, call))
            url, headers = await off_loop(len(call.body), partial(signer.sign, call))
            method, pieces = call.method, call.body.pieces
        else:
            url, headers = signer.sign(call)
        # Not urlsplit(url), whose cache would keep a secret param.
        scheme, _, host, target = url.split("/", 3)
        origin, name = rewrite.origin_and_host(f"{scheme}//{host}")
        headers.insert(0, (b"Host", name))
        length = self._body.length if pieces is None else sum(map(len, pieces))
        if length is None:
            headers.append((b"Transfer-Encoding", b"chunked"))
        elif length or method in ("POST", "PUT", "PATCH"):
            headers.append((b"Content-Length", b"%d" % length))
        head = http1.head(f"{method} /{target.replace(' ', '%20')} HTTP/1.1".encode(), headers)
        if pieces is None:
            pieces = await self._gathered()
        new |= self._body.may_outgrow and length is not None  # it could not be sent again
        upstream = self._upstream = await self._pool.take(origin, signer.profile, new=new)
        attempt.send()
        if pieces is not None and upstream.connection.send_at_once([head, *pieces]):
            self._sent_whole = True
        else:
            with trio.CancelScope() as sending:
                async with alongside(partial(self._stop_if_answered, upstream, sending)):
                    if pieces is None:
                        self._sent_whole = await self._stream(upstream, head, length is None)
                    else:
                        self._sent_whole = await upstream.connection.send()
        return upstream

    async def _gathered(self) -> Sequence[Buffer] | None:
        """Return the body if it all comes at once, since it is quicker to send it whole."""
        await self._body.reserve()
        if (self._body.length or math.inf) <= LARGE:
            while piece := await self._body.piece(wait=False):
                pass
            if piece is not None:  # only now, since a timer is costly
                with trio.move_on_after(_AT_ONCE):
                    while await self._body.piece():
                        pass
        return self._body.kept if self._body.is_whole else None

    def _drop_body(self, attempt: Attempt) -> None:
        self._body.release()
        attempt.checked = attempt.checked._replace(body=None)

    async def _stop_if_answered(self, upstream: Upstream, sending: trio.CancelScope) -> None:
        """Stop sending if the server answers before it has the body, as with a 413."""
        with contextlib.suppress(Broken):  # the next read raises it again
            # Read it whole first, in case the server goes on reading the request meanwhile.
            await _read_whole(upstream, await upstream.read_head(self._head.method))
        sending.cancel()

    async def _reply_head(self, upstream: Upstream, attempt: Attempt) -> http1.Message:
        while self._body.holds_memory:
            with trio.move_on_after(_KEEP_ANYWAY):
                return await upstream.read_head(self._head.method)
            if self._body.is_in_the_way:  # a long answer must not hold up the queue
                await self.estimate(attempt)
                self._drop_body(attempt)
        return await upstream.read_head(self._head.method)

    async def _stream(self, upstream: Upstream, head: bytes, chunked: bool) -> bool:
        """Send the body as it arrives. False if the upstream stopped listening."""
        body, send = self._body, upstream.connection.send
        # With some of the body, so that a small request takes one packet.
        pieces = [*map(bytes, body.kept)] or [await body.piece() or b""]
        while await send([head, *([http1.chunks(pieces)] if chunked else pieces)]):
            if (piece := await body.piece()) is None:
                return not chunked or await send([http1.chunks([], last=True)])
            head, pieces = b"", [piece]
        return False


def _withhold(profile: str, reply: http1.Message) -> Headers:
    """Replace the body of a compressed error, and return its headers. Refuse any other reply."""
    message = (
        f"{profile}: the reply is withheld, because it is compressed and cannot be checked for "
        "secrets. Its server must honour `Accept-Encoding: identity`"
    )
    if reply.status < 300:
        raise AuthctlError("redirected", message)
    body = error_body(reply.status, f"authctl: {message}")
    reply.body, reply.complete, reply.keep_alive = [body], True, False
    return rewrite.for_new_body(reply.headers, len(body))


async def _read_whole(upstream: Upstream, reply: http1.Message) -> None:
    """Read a reply to its end, or until it proves too large."""
    while not reply.complete and sum(map(len, reply.body)) <= _MAX_REWRITTEN:
        if len(reply.body) > _MAX_PIECES:
            reply.body = [b"".join(reply.body)]
        await upstream.receive()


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
