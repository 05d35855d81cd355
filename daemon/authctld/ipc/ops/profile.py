"""Operations that add, choose, check and remove profiles."""

import contextlib
import re
from typing import Any

from authctl.common import api
from authctl.common.messages import Empty
from authctl.common.messages import profiles as messages
from authctl.common.messages.lookup import Verdict
from authctl.errors import AuthctlError
from authctld.base.network import Network, Unreachable
from authctld.config.schema import AUTO
from authctld.credentials.broker import Caller, Outcome
from authctld.credentials.kinds.kind import Credential
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.profiles import edits
from authctld.ipc.operations import handles
from authctld.ipc.request import Request

PROBE_TIMEOUT = 8.0


@handles(messages.profile_add)
async def add(
    request: Request,
    *,
    name: str,
    kind: str | None = None,
    secret: str | None = None,
    settings: dict[str, Any] | None = None,
    replace: bool = False,
    check: bool = False,
    yes: bool = False,
) -> messages.Added:
    """`settings` are config keys. `secret` is as pasted, and absent for a kind that stores none."""
    profiles, broker = request.parts.profiles, request.parts.broker

    async def prepare() -> tuple[edits.Draft, Credential | None]:
        chosen = edits.kind_to_add(profiles, name, kind, replace)
        record, implied = None, dict[str, Any]()
        if secret is not None:
            if KINDS[chosen].spec.prompt is None:
                raise AuthctlError("bad_input", f"a profile of kind {chosen} stores no secret")
            record, implied = KINDS[chosen].accept(name, secret, profiles.clock())
        new = edits.draft(profiles, name, {"kind": chosen, **implied, **(settings or {})}, record)
        about, credential, lacking = await edits.try_draft(new)
        if check and lacking and record is None and profiles.records.secrets.get(name):
            raise AuthctlError(
                lacking.code,
                f"{name} keeps its stored secret, because the replacement cannot work: "
                f"{lacking.message}. To replace it anyway, pass --no-check",
            )
        new.changes.update(edits.consent(profiles, name, about, yes))
        profiles.config.check_writable(new.changes)
        return new, credential if record else None

    verdict, (new, credential) = None, await prepare()
    # An expired access token says nothing about its login, so only lasting secrets are checked.
    if check and credential and not credential.about.renews:
        verdict, _ = await _ask(credential, profiles.config.current.network)
        if verdict["status"] == 401:
            raise AuthctlError(
                "rejected",
                f"{name}: the API refused this secret (401), so nothing was changed. "
                "Copy it again. To store it anyway, as for a gateway that wants a secret of its "
                "own as well, pass --no-check",
            )
    async with profiles.editing(*profiles.with_dependents(name)):
        new, _ = await prepare()  # again, since another edit may have come first
        await edits.install(profiles, new)
    if verdict and verdict["accepted"]:
        with contextlib.suppress(AuthctlError):
            if (stored := await broker.obtain(name, Caller("check"))) == credential:
                broker.report(stored.generation, Outcome(200))
    return {"check": verdict, "profile": await request.row(name), "advice": new.kind.spec.advice}


@handles(messages.profile_plan)
async def plan(
    request: Request, *, name: str, kind: str | None = None, replace: bool = False
) -> messages.AddPlan:
    """The checks of `add` that need no secret, so that nobody types one in vain."""
    profiles = request.parts.profiles
    kind = edits.kind_to_add(profiles, name, kind, replace)
    spec, stored = KINDS[kind].spec, profiles.records.secrets.get(name)
    return {
        "kind": kind,
        "new": name not in profiles.all,
        "prompt": spec.prompt,
        "optional": spec.secret_is_optional,
        "holds_one": stored is not None and stored["kind"] == kind,
    }


@handles(messages.profile_use)
async def use(
    request: Request, *, name: str, folder: str | None = None, yes: bool = False
) -> messages.Used:
    profiles, consent = request.parts.profiles, {}
    before = profiles.config.current
    if name != AUTO:
        about = (await request.parts.broker.status(name))[name].about
        consent = edits.consent(profiles, name, about, yes)
    await edits.use(profiles, name, folder, consent)
    return {"changed": profiles.config.current != before}


@handles(messages.profile_refresh)
async def refresh(
    request: Request, *, profile: str | None = None, cwd: str | None = None
) -> messages.Refreshed:
    broker, name = request.parts.broker, (await request.choice(profile, cwd)).profile
    before = (await broker.status(name))[name].version
    await broker.obtain(name, Caller("refresh"))
    after = (await broker.status(name))[name]
    return {**after.row, "renewed": after.version != before}


@handles(messages.profile_probe)
async def probe(request: Request, *, name: str) -> Verdict:
    """Check a profile as a tool would use it, with one renewal after a 401."""
    broker, network = request.parts.broker, request.parts.config.current.network
    request.parts.profiles.get(name)
    refused: dict[str, int] = {}
    while True:
        try:
            credential = await broker.obtain(name, Caller("check", refused))
        except AuthctlError as error:
            return _verdict(None, error.message.removeprefix(f"{name}: "))
        verdict, retry_after = await _ask(credential, network)
        if status := verdict["status"]:
            broker.report(credential.generation, Outcome(status, retry_after))
        if status != 401 or refused:
            return verdict
        refused[credential.generation] = status


@handles(messages.profile_trust)
async def trust(request: Request, *, name: str) -> messages.Trusted:
    reveal, origins = request.parts.reveal, {}
    try:
        origins = await edits.trust(request.parts.profiles, name)
    except AuthctlError as error:
        # With no stored secret, there is no address to approve.
        if not (error.has_code("missing", "locked") and reveal.loosened(name)):
            raise
    if level := reveal.loosened(name):
        reveal.approve(name)
    return {"origins": origins, "reveal": level}


@handles(messages.profile_warm)
async def warm(request: Request, *, name: str) -> Empty:
    """Raises unless a tool could use the profile now. No secret is shown."""
    broker = request.parts.broker
    await broker.obtain(name, Caller("proxy"))
    if (await broker.status(name))[name].is_rejected:
        raise AuthctlError("rejected", f"{name}: the API refused its credential (401)")
    return {}


@handles(messages.profile_logout)
async def logout(request: Request, *, name: str) -> messages.LoggedOut:
    revoked = await edits.logout(request.parts.profiles, name)
    await request.parts.broker.status()  # it waits until each has dropped what it had cached
    if request.parts.profiles.shared(name):
        return {"revoked": revoked, "shared": True}
    return {"revoked": revoked}


@handles(messages.profile_remove)
async def remove(request: Request, *, name: str) -> messages.LoggedOut:
    return {"revoked": await edits.remove(request.parts.profiles, name)}


@handles(messages.profile_configure)
async def configure(request: Request, *, changes: list[list[Any]]) -> Empty:
    """`changes` is a list of [path, value], where a path is a list of keys and nil deletes."""
    await edits.configure(request.parts.profiles, {tuple(path): value for path, value in changes})
    return {}


async def _ask(credential: Credential, network: Network) -> tuple[Verdict, float | None]:
    """Whether the API accepts it, and how long it asks us to wait. Listing models is free."""
    url = credential.base_url
    if url is None or credential.dialect:
        impossible = _verdict(None, "there is no free call with which to check this kind")
        return {**impossible, "possible": False}, None
    try:
        reply = await network.request(
            "GET",
            f"{url}/v1/models",
            headers=credential.headers,
            params={**credential.params, "limit": "1"},
            timeout=PROBE_TIMEOUT,
        )
    except Unreachable as error:
        return _verdict(None, str(error)), None
    # A captive portal says 200 to anything.
    if reply.status == 200 and not reply.body.lstrip().startswith(b"{"):
        return _verdict(None, f"{api.origin(url)} did not answer as the API does"), None
    words = "the API accepted it" if reply.status == 200 else f"the API answered {reply.status}"
    if reply.status == 404 and (extra := re.search(r"/v1(/messages|/chat/completions)?$", url)):
        words += f"; take {extra[0]} off the end of base_url"
    return _verdict(reply.status, words), api.retry_after(reply.headers)


def _verdict(status: int | None, words: str) -> Verdict:
    return {"accepted": status == 200, "status": status, "words": words, "possible": True}
