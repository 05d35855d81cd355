"""The login in a browser (RFC 7636, 8252): the request, the loopback page, and the answer."""

import contextlib
import errno
import hmac
import html
import re
import secrets
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

import h11
import trio

from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.api.issuers import AuthServer
from authctld.base.secret import Secret
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.oauth.login import Login, Save, challenge, explain, new_verifier
from authctld.credentials.oauth.tokens import Failed, Refused

# Entra needs no `prompt=consent`, and with it stops each user who may not consent for the company.
_ENTRA = re.compile(r"/([0-9a-f-]{36}|\{tenantid\})/v2\.0$")
_ERROR_CODE = re.compile(r"[a-z_]{1,40}")
_MAX_REQUEST = 64 * 1024  # browsers send all of localhost's cookies
_READ_TIMEOUT = 10.0
_HEADERS = {
    "content-type": "text/html; charset=utf-8",
    "cache-control": "no-store",
    "referrer-policy": "no-referrer",
    "connection": "close",
}
_PAGE = (
    '<!doctype html><html lang="en"><meta charset="utf-8"><title>authctl</title>'
    '<body style="font: 1.2rem system-ui; margin: 20vh auto; max-width: 32rem"><p>{}</p>'
)

# From the request's query to the status and the words of the page.
Answer = Callable[[str], Awaitable[tuple[int, str]]]


@dataclass(frozen=True)
class Attempt:
    server: AuthServer
    redirect_uri: str
    verifier: Secret = field(default_factory=new_verifier)
    state: str = field(default_factory=lambda: secrets.token_urlsafe(32))

    def url(self, client_id: str, **extra: str) -> str:
        query = {
            **extra,
            "response_type": "code",
            "client_id": client_id,
            "redirect_uri": self.redirect_uri,
            **challenge(self.verifier),
            "state": self.state,
        }
        if self.server.scope:
            query["scope"] = self.server.scope
        if "openid" in self.server.scope.split():
            # Some issuers insist on one. PKCE already does its job (RFC 9700, 2.1.1).
            query["nonce"] = secrets.token_urlsafe(16)
        is_entra = _ENTRA.search(self.server.issuer or "")
        if self.server.offline_by_parameter:
            # Google gives a refresh token only with these. Others ignore the first.
            query |= {"access_type": "offline", "prompt": "consent"}
        elif "offline_access" in self.server.scope.split() and not is_entra:
            query["prompt"] = "consent"  # OpenID Connect Core, section 11
        base = self.server.authorize_url
        assert base is not None
        return f"{base}{'&' if '?' in base else '?'}{urlencode(query, quote_via=quote)}"

    def code_in_query(self, query: str) -> Secret:
        """Return the code. Raises `bad_input` for a stray request, and `login_failed` for a no."""
        fields = dict(parse_qsl(query, keep_blank_values=True))
        self._check_state(fields.get("state", ""))
        # RFC 9207, mix-up: the answer must come from the server that we asked.
        if "iss" in fields and not self.server.is_named(fields["iss"]):
            raise AuthctlError("login_failed", "the answer came from another issuer")
        if "iss" not in fields and self.server.names_itself:
            raise AuthctlError("login_failed", "the answer lacks the `iss` that this issuer sends")
        if "error" in fields:
            code = fields["error"] if _ERROR_CODE.fullmatch(fields["error"]) else "an error"
            raise explain(Refused(code, fields.get("error_description")), "the login")
        if not fields.get("code"):
            raise AuthctlError("bad_input", "that address holds no code")
        return Secret(fields["code"])

    def code_in_paste(self, pasted: str) -> Secret:
        """Return the code in the browser's last address, in `code#state`, or a bare code."""
        text = clean_secret("".join(pasted.split()))
        if "?" in text or "state=" in text:
            return self.code_in_query(text.split("?", 1)[-1].partition("#")[0])
        code, marked, state = text.partition("#")
        if marked:
            self._check_state(state)
        # It may have been cut out of the address bar.
        if not (code := unquote(code.removeprefix("code="))):
            raise AuthctlError("bad_input", "that holds no code")
        return Secret(code)  # a bare code is still useless without the verifier

    def _check_state(self, state: str) -> None:
        # Stops a web page from logging the user in to the page owner's account.
        if not hmac.compare_digest(state.encode(errors="replace"), self.state.encode()):
            raise AuthctlError("bad_input", "that is not the answer to this login (wrong state)")


class BrowserLogin(Login):
    """The code comes to `redirect`, on any free port if that names none, or is pasted."""

    def __init__(self, server: AuthServer, endpoint: Endpoint, redirect: str, save: Save) -> None:
        super().__init__(save)
        if server.authorize_url is None:
            raise AuthctlError("login_failed", "this issuer has no browser login; pass --device")
        uri = urlsplit(redirect)
        self._listeners = listen(uri.port or 0)
        if uri.port is None:
            port = self._listeners[0].socket.getsockname()[1]
            redirect = uri._replace(netloc=f"{uri.netloc}:{port}").geturl()
        self._attempt, self._path = Attempt(server, redirect), uri.path or "/"
        extra = {"code": "true"} if endpoint.provider == "claude" else {}
        self.url = self._attempt.url(endpoint.client_id, **extra)
        self._endpoint = endpoint

    async def paste(self, pasted: str) -> None:
        await self._take(self._attempt.code_in_paste, pasted, pasted=True)

    async def _conduct(self) -> None:
        handler = partial(serve, callback=self._path, answer=self._answer)
        await trio.serve_listeners(handler, self._listeners)

    async def _answer(self, query: str) -> tuple[int, str]:
        try:
            await self._take(self._attempt.code_in_query, query, pasted=False)
        except AuthctlError as stray:
            return 400, f"authctl: {stray.message}."
        if self._problem:
            return 400, f"authctl: {self._problem.message}."
        return 200, "You are logged in to authctl. You can close this tab."

    async def _take(self, read: Callable[[str], Secret], text: str, *, pasted: bool) -> None:
        """Redeem the code in `text`. A mistake raises `bad_input`, and other failures end it."""
        fields = {"grant_type": "authorization_code", "redirect_uri": self._attempt.redirect_uri}
        fields |= {"state": self._attempt.state} if self._endpoint.provider else {}
        try:
            proof = {"code": read(text), "code_verifier": self._attempt.verifier}
            await self._redeem(partial(self._endpoint.grant, fields | proof))
        except (Refused, Failed) as error:
            problem = explain(error, "the code")
            if pasted and isinstance(error, Refused) and error.code == "invalid_grant":
                raise AuthctlError("bad_input", problem.message) from None
            self._end(problem)
        except AuthctlError as error:
            if error.code == "bad_input":
                raise
            async with self._redeeming:  # a code that is being redeemed comes first
                self._end(error)


def listen(port: int) -> list[trio.SocketListener]:
    """Listen on both loopback addresses, since a browser may take `localhost` for either."""
    for _ in range(20):
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            sockets = [opened.enter_context(socket.create_server(("127.0.0.1", port)))]
            try:
                address = ("::1", sockets[0].getsockname()[1])
                six = socket.create_server(address, family=socket.AF_INET6)
                sockets.append(opened.enter_context(six))
            except OSError as error:
                # No IPv6 is fine. A stranger on that port would be handed the code.
                if error.errno == errno.EADDRINUSE:
                    raise
            opened.pop_all()
            return [trio.SocketListener(trio.socket.from_stdlib_socket(s)) for s in sockets]
    raise AuthctlError(
        "login_failed", f"cannot listen on port {port}; free it, or pass another --redirect-port"
    )


async def serve(stream: trio.abc.Stream, callback: str, answer: Answer) -> None:
    connection = h11.Connection(h11.SERVER, max_incomplete_event_size=_MAX_REQUEST)
    with contextlib.suppress(h11.ProtocolError, trio.BrokenResourceError, trio.TooSlowError):
        # Browsers open spare connections and send nothing on them.
        with trio.fail_after(_READ_TIMEOUT):
            while (request := connection.next_event()) is h11.NEED_DATA:
                connection.receive_data(bytes(await stream.receive_some()))
        if not isinstance(request, h11.Request):
            return
        path, _, query = request.target.decode("latin-1").partition("?")
        ours = request.method == b"GET" and path == callback
        # The answer ends the login, and so this server. The browser still gets its page.
        with trio.CancelScope(shield=True):
            status, words = await answer(query) if ours else (404, "Nothing is here.")
            page = _PAGE.format(html.escape(words)).encode()
            headers = [("content-length", str(len(page))), *_HEADERS.items()]
            reply = connection.send(h11.Response(status_code=status, headers=headers))
            reply += b"" if request.method == b"HEAD" else connection.send(h11.Data(data=page))
            with trio.fail_after(_READ_TIMEOUT):
                await stream.send_all(reply)
