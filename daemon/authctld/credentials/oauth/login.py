"""A login in progress, whatever its flow: from showing the address to saving the tokens."""

import base64
import hashlib
import secrets
from collections.abc import Awaitable, Callable

import trio

from authctl.errors import DOCTOR, AuthctlError
from authctld.base.log import report_bug
from authctld.base.secret import Secret
from authctld.base.tasks import alongside
from authctld.credentials.oauth.tokens import Failed, Refused, Tokens

TIMEOUT = 600.0

Save = Callable[[Tokens], Awaitable[None]]


class Login:
    """What the flows share. Each gives `_conduct`, which runs until it is cancelled or done."""

    url: str  # for the user to open
    user_code: str | None = None  # and to enter or confirm there

    def __init__(self, save: Save, lifetime: float | None = None) -> None:
        self._save, self._lifetime = save, lifetime or TIMEOUT
        # One at a time: an issuer that sees a code twice revokes what it gave for it.
        self._redeeming = trio.Lock()
        self._problem: AuthctlError | None = None
        self._ended = trio.Event()
        self._closed = trio.Event()

    async def run(self) -> None:
        try:
            async with alongside(self._conduct):
                with trio.move_on_after(self._lifetime):
                    await self._ended.wait()
                minutes = round(self._lifetime / 60, 1)
                await self._fail(f"nobody finished the login within {minutes:g} minutes")
        except Exception as error:
            self._end(report_bug("logging in", error))
        self._closed.set()

    async def result(self) -> None:
        """Wait for the end, and raise if the login failed."""
        await self._closed.wait()
        if self._problem:
            raise self._problem

    async def cancel(self) -> None:
        await self._fail("the login was cancelled")
        await self._closed.wait()

    async def paste(self, pasted: str) -> None:
        """Take a code from the user. A mistake raises `bad_input`, and the login goes on."""
        raise AuthctlError("bad_input", "this login takes its code in the browser")

    async def _conduct(self) -> None:
        raise NotImplementedError

    async def _redeem(self, ask: Callable[[], Awaitable[Tokens | None]]) -> None:
        """Unless the login has ended, ask the issuer for tokens and save any that come."""
        async with self._redeeming:
            with trio.CancelScope(shield=True):
                if not self._ended.is_set() and (tokens := await ask()):
                    try:
                        await self._save(tokens)
                    except AuthctlError as error:
                        self._end(error)
                    self._end(None)

    async def _fail(self, message: str) -> None:
        async with self._redeeming:
            self._end(AuthctlError("login_failed", message))

    def _end(self, problem: AuthctlError | None) -> None:
        if not self._ended.is_set():
            self._problem = problem
            self._ended.set()


def explain(error: Refused | Failed, what: str) -> AuthctlError:
    if isinstance(error, Failed):
        return AuthctlError("login_failed", str(error), DOCTOR)
    message = f"the issuer refused {what} ({error})"
    if error.entra == 7000218:
        message += '; turn on "Allow public client flows", or pass --client-secret'
    elif error.code in ("invalid_client", "unauthorized_client"):
        message += "; check --client-id, and pass --client-secret if that client has one"
    return AuthctlError("login_failed", message)


def new_verifier() -> Secret:
    return Secret(secrets.token_urlsafe(48))


def challenge(verifier: Secret) -> dict[str, str]:
    digest = hashlib.sha256(verifier.reveal().encode()).digest()
    encoded = base64.urlsafe_b64encode(digest).rstrip(b"=").decode()
    return {"code_challenge": encoded, "code_challenge_method": "S256"}
