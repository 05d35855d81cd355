"""One request: which credential pays, and whether to try again. forward.py has the HTTP."""

import contextlib
import random
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import trio

from authctl.common import api
from authctl.common.codes import Code
from authctl.errors import AuthctlError
from authctld.api import affinity, paths
from authctld.api.body import JsonBody, off_loop
from authctld.api.paths import Endpoint
from authctld.base.log import log
from authctld.config.schema import Profile
from authctld.credentials import Caller, Credentials, Outcome, Signer
from authctld.grants.grant import Grant
from authctld.proxy import confinement
from authctld.proxy.body import Allowance, Body
from authctld.proxy.downstream import Downstream
from authctld.proxy.forward import Forwarder
from authctld.proxy.guards import Head
from authctld.proxy.http1 import Message, by_name
from authctld.proxy.upstream import Pool
from authctld.usage import rate_limits
from authctld.usage.admission import Admission, Attempt, Payer

MAX_RETRIES = 2
MAX_PAUSE = 10.0  # a longer wait is the tool's to choose
_FIRST_PAUSE = 0.5
_LONG_QUEUE = 1.0  # after that many seconds of waiting for a turn, the credential may be stale


class Shared(NamedTuple):
    credentials: Credentials
    admission: Admission
    pool: Pool
    allowance: Allowance


class Exchange:
    def __init__(self, shared: Shared, tool: Downstream, head: Head, grant: Grant) -> None:
        self._credentials, self._admission, pool, allowance = shared
        self._head, self._grant = head, grant
        self._endpoint = paths.endpoint(head.method, head.path)
        self._is_billed = self._endpoint in paths.MESSAGES or self._endpoint is Endpoint.BATCH
        self._body = Body(tool, head, allowance, grant.terms.id)
        self._forwarder = Forwarder(pool, self._admission, tool, head, self._body)
        self._attempt: Attempt | None = None  # the latest
        self._refusals: dict[str, int] = {}  # the generations that drew a 401 or a 429
        self._unauthorized: set[str] = set()  # the profiles that drew a 401
        self._unreadable: AuthctlError | None = None  # why the body could not be read
        self._pool = ""  # what `_rate_pool` last found
        self._retries = 0

    async def run(self) -> None:
        whole = False
        try:
            signer: Signer | None = await self._obtain()
            while signer:
                used, attempt = await self._admit(signer)
                reply = await self._forwarder.send(used, attempt)
                signer = await self._instead(used, attempt, reply) if reply else used
            is_own = used.profile == self._grant.profile
            added = [] if is_own else [(api.PAYER_HEADER.encode(), used.profile.encode())]
            await self._forwarder.pass_on(used, attempt, added)
            whole = True
        finally:
            with contextlib.closing(self._forwarder):
                if self._attempt:
                    try:  # even if the tool has hung up: a small body is read with no checkpoint
                        await self._forwarder.estimate(self._attempt)
                    finally:
                        self._attempt.settle(whole=whole)

    async def _ask_broker(self) -> Signer:
        """Return the grant's credential, or a fallback's if any account can answer the request."""
        name, body = self._grant.profile, self._body
        caller = Caller("proxy", self._refusals, self._rate_pool, not body.may_outgrow)
        if affinity.in_head(self._endpoint, self._head.fields):
            caller = caller._replace(fallback=False)
        try:
            signer = await self._credentials.signer(name, caller)
            if signer.profile != name and self._is_billed:  # a fallback is no way round a limit
                own = (await self._credentials.status(name))[name].row
                limits = self._credentials.profile(name), own.get("subscription_limits", {})
                await self._admission.check_limits(self._grant.terms, *limits)
            if signer.profile != name and body.replayable:
                whole = JsonBody(await body.whole())
                if await off_loop(len(whole), partial(affinity.in_body, whole)):
                    return await self._credentials.signer(name, caller._replace(fallback=False))
            return signer
        finally:
            if self._unreadable:
                raise self._unreadable

    async def _rate_pool(self, profile: Profile) -> str:
        """Name the API's rate limit that this request counts against: a model's, or a path's."""
        head, model = self._head, None
        if self._endpoint in paths.ANSWERS and self._body.replayable:
            try:
                model = await self._admission.rate_pool(profile, JsonBody(await self._body.whole()))
            except AuthctlError as error:
                # It is raised later, or the broker would take it for a reason to fail over.
                self._unreadable = error
        self._pool = model or "/".join(head.path.split("/")[:4])[:200]
        return self._pool

    async def _obtain(self) -> Signer:
        """Ask the broker, and sit out a short cooldown."""
        self._refusals = {key: status for key, status in self._refusals.items() if status == 401}
        try:
            return await self._ask_broker()
        except AuthctlError as error:
            wait = error.retry_after or 0
            if error.code != "cooling_down" or wait > _patience(self._head.retries_itself):
                raise
        await trio.sleep(wait + 0.001)
        return await self._ask_broker()

    async def _admit(self, signer: Signer) -> tuple[Signer, Attempt]:
        """Settle the last attempt, and admit a new one under the policy of the signer's profile."""
        while True:
            if self._attempt:
                self._attempt.settle()
            started = trio.current_time()
            try:
                attempt = self._attempt = await self._new_attempt(signer)
            except AuthctlError as error:
                if error.code != "budget_spent" or signer.profile == self._grant.profile:
                    raise
                # Only the fallback may be spent. A 402 would end a tool that just has to wait.
                self._refusals[signer.generation] = 429
                signer = await self._ask_broker()
                continue
            if trio.current_time() - started > _LONG_QUEUE:
                signer = await self._obtain()
            if signer.profile == attempt.payer.profile.name:
                self._grant.paid_by(signer)
                return signer, attempt

    async def _new_attempt(self, signer: Signer) -> Attempt:
        head, terms, admission = self._head, self._grant.terms, self._admission
        profile, body = self._credentials.profile(signer.profile), None
        needed = signer.dialect or admission.needs_body(terms, profile, self._endpoint)
        if needed or confinement.needs_body(head, self._grant, profile):
            body = JsonBody(await self._body.whole())
        cloud = signer.dialect.name if signer.dialect else None
        payer = Payer(profile, signer.is_key, signer.subscription, cloud, signer.billed({}))

        async def guard() -> None:
            await confinement.check(head, self._grant, profile, body)
            if self._is_billed and (used := signer.limits()):
                rate_limits.check_stop_at(self._grant.terms, profile, used)

        return await admission.admit(terms, payer, head.method, head.path, body, head.length, guard)

    async def _instead(self, used: Signer, attempt: Attempt, reply: Message) -> Signer | None:
        """Return the credential to try again with, or None if this reply is the tool's."""
        status, raw, fields, text = reply.status, reply.headers, reply.fields, b""
        if (account := used.billed(fields)) != attempt.payer.account:
            attempt.payer = attempt.payer._replace(account=account)
        if status < 400:
            self._credentials.report(used.generation, Outcome(status, None, self._pool, fields))
            return None
        attempt.settle()  # so that it holds nothing of a budget while we wait
        if used.dialect:
            status, raw = used.dialect.meaning(status, raw)
        fields = by_name(raw)
        headers = {name.decode(): value.decode("latin-1") for name, value in fields.items()}
        if status == 429:
            text = used.mask(429).text(await self._forwarder.error_text())
            await self._rate_pool(self._credentials.profile(used.profile))
        outcome = Outcome(status, api.retry_after(headers), self._pool, fields, text)
        self._credentials.report(used.generation, outcome)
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
                is_outage = error.code == "retrying"  # which a new login would not mend
                code: Code = "renewed" if is_outage else "rejected"
                advice = error.fix if is_outage else error.fix or fix
                message = f"{refused}, and renewing it failed: {error.message}"
                raise AuthctlError(code, message, advice, error.retry_after) from None
            elif used.base_url != api.BASE_URL and not used.dialect:
                refused += ", or a gateway at its base_url wants a secret of its own"
            raise AuthctlError("rejected", refused, fix) from None
        if not self._body.replayable:
            message = f"{refused}. Another is ready, but the body was not kept: send it again"
            raise AuthctlError("renewed", message)
        return fresh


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


def _patience(retries_itself: bool) -> float:
    """How much of a cooldown a new request sits out. An SDK may come back a little early."""
    return 1.0 if retries_itself else MAX_PAUSE
