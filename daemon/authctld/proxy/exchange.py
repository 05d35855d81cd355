"""One request: which credential pays, and whether to try again. forward.py has the HTTP."""

import contextlib
import random
from collections.abc import Mapping
from typing import NamedTuple

import trio

from authctl.common import api
from authctl.common.codes import Code
from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import JsonBody
from authctld.base.log import log
from authctld.config.schema import Profile
from authctld.credentials import Caller, Credentials, Outcome, Signer
from authctld.grants.grant import Grant
from authctld.proxy import rewrite
from authctld.proxy.body import Allowance, Body
from authctld.proxy.downstream import Downstream
from authctld.proxy.forward import Forwarder
from authctld.proxy.guards import Head
from authctld.proxy.http1 import Message
from authctld.proxy.upstream import Pool
from authctld.usage.admission import MeteredRequest, Payer, Traffic

MAX_RETRIES = 2
MAX_PAUSE = 10.0  # a longer wait is the tool's to choose
_FIRST_PAUSE = 0.5
_LONG_QUEUE = 1.0  # after that many seconds of waiting for a turn, the credential may be stale


class Shared(NamedTuple):
    credentials: Credentials
    traffic: Traffic
    pool: Pool
    allowance: Allowance


class Exchange:
    def __init__(self, shared: Shared, tool: Downstream, head: Head, grant: Grant) -> None:
        self._credentials, self._traffic, pool, allowance = shared
        self._head, self._grant = head, grant
        self._body = Body(tool, head, allowance, grant.terms.id)
        self._forwarder = Forwarder(pool, tool, head, self._body)
        self._metered: MeteredRequest | None = None
        self._payer: str | None = None  # the profile that `_metered` was admitted to
        self._refusals: dict[str, int] = {}  # the generations that drew a 401 or a 429
        self._unauthorized: set[str] = set()  # the profiles that drew a 401
        self._unreadable: AuthctlError | None = None  # why the body could not be read
        self._retries = 0

    async def run(self) -> None:
        whole = False
        try:
            signer: Signer | None = await self._obtain()
            while signer:
                used, metered = await self._admit(signer)
                reply = await self._forwarder.send(used, metered)
                if reply.status >= 400:  # it cost nothing, even if the tool never sees it
                    metered.reply(reply.status, reply.headers)
                signer = await self._instead(used, reply)
            added = []
            if used.profile != self._grant.profile:
                added = [(api.PAYER_HEADER.encode(), used.profile.encode())]
            await self._forwarder.pass_on(used, metered, added)
            whole = True
        finally:
            try:
                self._close_metered(whole)
            finally:
                self._forwarder.close()

    async def _ask_broker(self) -> Signer:
        caller = Caller("proxy", self._refusals, self._rate_pool, not self._body.may_outgrow)
        try:
            return await self._credentials.signer(self._grant.profile, caller)
        finally:
            if self._unreadable:
                raise self._unreadable

    async def _rate_pool(self, profile: Profile) -> str:
        """Which of the API's rate limits this request counts against: a model's, or a path's."""
        head, model = self._head, None
        if paths.endpoint(head.method, head.path) in paths.ANSWERS and self._body.replayable:
            try:
                model = await self._traffic.rate_pool(profile, JsonBody(await self._body.whole()))
            except AuthctlError as error:
                self._unreadable = (
                    error  # later, or the broker would take it for a reason to fail over
                )
        return model or "/".join(head.path.split("/")[:4])[:200]

    async def _obtain(self) -> Signer:
        """It sits out a short cooldown."""
        self._refusals = {key: status for key, status in self._refusals.items() if status == 401}
        try:
            return await self._ask_broker()
        except AuthctlError as error:
            wait = error.retry_after or 0
            if error.code != "cooling_down" or wait > _patience(self._head.retries_itself):
                raise
        await trio.sleep(wait + 0.001)
        return await self._ask_broker()

    async def _admit(self, signer: Signer) -> tuple[Signer, MeteredRequest]:
        """Each profile has its own policy and limits, so a fallback must be admitted anew."""
        head, terms = self._head, self._grant.terms
        while self._metered is None or self._payer != signer.profile:
            self._close_metered(False)
            started = trio.current_time()
            profile, body = self._credentials.profile(signer.profile), None
            if signer.dialect or self._traffic.needs_body(terms, profile, head.method, head.path):
                body = JsonBody(await self._body.whole())
            self._payer = signer.profile
            cloud = signer.dialect.name if signer.dialect else None
            payer = Payer(profile, signer.is_key, signer.subscription, cloud)
            try:
                self._metered = await self._traffic.admit(
                    terms, payer, head.method, head.path, body
                )
            except AuthctlError as error:
                if error.code != "budget_spent" or signer.profile == self._grant.profile:
                    raise
                # Only the fallback may be spent. A 402 would end a tool that just has to wait.
                self._refusals[signer.generation] = 429
                signer = await self._ask_broker()
                continue
            if trio.current_time() - started > _LONG_QUEUE:
                signer = await self._obtain()
        return signer, self._metered

    async def _instead(self, used: Signer, reply: Message) -> Signer | None:
        """The credential to try again with, or None if this reply is the tool's."""
        status = reply.status
        if status < 400:
            self._credentials.report(used.generation, Outcome(status, headers=reply.headers))
            return None
        raw = reply.headers
        if used.dialect:
            status, raw = used.dialect.meaning(status, raw)
        headers = rewrite.as_text(raw)
        wait, pool = api.retry_after(headers), None
        if status == 429:
            text = await self._forwarder.error_text()
            if used.dialect or not _limits_all_models(text, has_time=wait is not None):
                pool = await self._rate_pool(self._credentials.profile(used.profile))
        self._credentials.report(used.generation, Outcome(status, wait, pool, raw))
        if self._unreadable:
            raise self._unreadable
        if status in (401, 429):
            self._refusals[used.generation] = status
        if status == 401:
            return await self._after_401(used)
        if not self._body.replayable:
            return None
        if status == 429:
            with contextlib.suppress(AuthctlError):
                other = await self._ask_broker()
                log.info("%s is rate limited; %s takes over", used.profile, other.profile)
                return other
        itself = self._head.retries_itself
        if (pause := retry_pause(status, headers, self._retries, itself, random.random())) is None:
            return None
        self._retries += 1
        await trio.sleep(pause)
        with contextlib.suppress(AuthctlError):
            return await self._obtain()
        return None

    async def _after_401(self, used: Signer) -> Signer:
        """The broker's next credential, or an error that says what was refused."""
        what, fix = "key" if used.is_key else "login", used.fix
        refused = f"{used.profile}: the API refused this {what} (401)"
        is_second = used.profile in self._unauthorized
        self._unauthorized.add(used.profile)
        try:
            fresh = await self._obtain()
        except AuthctlError as error:
            if error.code == "needs_approval":  # its replacement is waiting for the user
                raise
            if is_second:
                refused += ", on a second try"
            elif used.renews:
                code: Code = "renewed" if error.code == "retrying" else "rejected"
                message = f"{refused}, and renewing it failed: {error.message}"
                raise AuthctlError(code, message, error.fix or fix, error.retry_after) from None
            elif used.base_url != api.BASE_URL and not used.dialect:
                refused += ", or a gateway at its base_url wants a secret of its own"
            raise AuthctlError("rejected", refused, fix) from None
        if not self._body.replayable:
            message = f"{refused}. Another is ready, but the body was not kept: send it again"
            raise AuthctlError("renewed", message)
        return fresh

    def _close_metered(self, whole: bool) -> None:
        metered, self._metered = self._metered, None
        if metered:
            metered.close(whole=whole)


def retry_pause(
    status: int, headers: Mapping[str, str], retries: int, retries_itself: bool, jitter: float
) -> float | None:
    """Seconds until the next try, or None to hand the reply over. `jitter` is from 0 to 1."""
    if retries_itself or retries >= MAX_RETRIES or (status != 429 and status < 500):
        return None
    if headers.get("x-should-retry", "").lower() == "false":
        return None
    if (asked := api.retry_after(headers)) is not None:
        return asked if asked <= MAX_PAUSE else None
    # A 429 that names no time is a spend limit, which waiting does not cure.
    return None if status == 429 else _FIRST_PAUSE * 2.0**retries * (1 - jitter / 4)


def _limits_all_models(body: bytes, *, has_time: bool) -> bool:
    """Whether a 429 is about the whole profile. The API's rate limits are each for one model."""
    if b"enforced_spend_limit_reached" in body:
        return True
    return not has_time and b"rate_limit_error" not in body  # a gateway's own limit on the key


def _patience(retries_itself: bool) -> float:
    """How much of a cooldown a new request sits out. An SDK may come back a little early."""
    return 1.0 if retries_itself else MAX_PAUSE
