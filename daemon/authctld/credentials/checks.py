"""The commands that try a credential: on the API before it is stored, or through the broker."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

from authctl.common import api
from authctl.common.messages import profiles as messages
from authctl.common.messages.lookup import Verdict
from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.base.network import PROBE_TIMEOUT, Network, Unreachable
from authctld.base.peer import Peer
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.config.schema import AUTO
from authctld.credentials.broker import Broker, Caller, Outcome
from authctld.credentials.kinds.kind import Credential
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.profiles import DEFAULT, Profiles, edits
from authctld.credentials.profiles.transaction import ConfigChanges


async def add(
    profiles: Profiles,
    broker: Broker,
    name: str,
    kind: str | None,
    pasted: Secret | None,
    settings: Mapping[str, Any],
    peer: Peer,
    *,
    replace: bool,
    check: bool,
    agreed: bool,
) -> messages.Added:
    """Store a profile. With `check`, a secret gives way only to one that the API has accepted."""

    def keeps(reason: str) -> AuthctlError:
        message = f"{name} keeps its secret, because the new one could not be shown to work"
        advice = "To replace it anyway, pass --no-check"
        return AuthctlError("rejected", f"{message}: {reason}. {advice}")

    async def prepare() -> tuple[edits.Draft, Credential | None]:
        chosen = edits.plan_add(profiles, name, kind, replace)["kind"]
        record, implied = None, dict[str, Any]()
        if pasted is not None:
            if KINDS[chosen].spec.prompt is None:
                raise AuthctlError("bad_input", f"a profile of kind {chosen} stores no secret")
            record, implied = KINDS[chosen].accept(name, pasted.reveal(), profiles.clock())
        new = edits.draft(profiles, name, {"kind": chosen, **implied, **settings}, record)
        about, credential, lacking = await edits.try_draft(new)
        if check and lacking and profiles.holds_secret(name):
            raise keeps(lacking.message)
        new.changes.update(edits.consent(profiles, name, about, agreed))
        profiles.config.check_writable(new.changes)
        return new, credential if record else None

    verdict, (new, credential) = None, await prepare()
    await edits.ask_to_publish(profiles, name, peer)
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
    async with profiles.editing(name, may_destroy=replace or agreed) as edit:
        is_unproven = verdict and verdict["possible"] and not verdict["accepted"]
        if verdict and is_unproven and profiles.holds_secret(name):
            raise keeps(verdict["words"])
        new, _ = await prepare()  # again, since another edit may have come first
        await edits.install(profiles, edit, new, peer)
    if verdict and verdict["accepted"]:
        with contextlib.suppress(AuthctlError):
            if (stored := await broker.obtain(name, Caller("check"))) == credential:
                broker.report(stored.generation, Outcome(200))
    row = (await broker.status(name))[name].row
    return {"check": verdict, "profile": row, "advice": new.kind.spec.advice}


async def use(
    profiles: Profiles, broker: Broker, name: str, folder: str | None, *, agreed: bool
) -> None:
    """Make `name` the default, or bind `folder` to it. A subscription needs the user's consent."""
    changes, picked, choices = ConfigChanges(), None, profiles.records.choices
    if name != AUTO:
        changes = edits.consent(profiles, name, (await broker.status(name))[name].about, agreed)
    elif not folder:
        profiles.store.check_open()  # it holds the choice that `auto` has to forget
        try:
            picked = await profiles.choose_auto()
        except AuthctlError as error:  # with nothing to choose from, it chooses later
            if error.code == "ambiguous":
                raise error.about("nothing was changed") from None
    async with profiles.editing() as edit:
        if folder:
            written = profiles.config.spelled().get("folders", {})
            keys = [key for key in written if fields.folder(key) == folder] or [folder]
            # `use auto --here` takes the binding away.
            edit.settings = changes | {("folders", k): None if name == AUTO else name for k in keys}
        else:
            edit.settings = changes | {("default_profile",): name}
            await edit.commit()
            if not choices.locked:
                edit.put(choices, {DEFAULT: name, AUTO: picked})
                await edit.commit(hold=True)
    if picked:
        log.info("auto chose %s", picked)


async def refresh(profiles: Profiles, broker: Broker, name: str) -> messages.Refreshed:
    before = (await broker.status(name))[name].version
    await broker.obtain(name, Caller("refresh"))
    after = (await broker.status(name))[name]
    return {**after.row, "renewed": after.version != before}


async def probe(profiles: Profiles, broker: Broker, name: str) -> Verdict:
    """Check a profile as a tool would use it, with one renewal after a 401."""
    network = profiles.config.current.network
    profiles.get(name)
    refused: dict[str, int] = {}
    while True:
        try:
            credential = await broker.obtain(name, Caller("check", refused))
        except AuthctlError as error:
            return _verdict(None, error.cause)
        verdict, retry_after = await _ask(credential, network)
        if status := verdict["status"]:
            # A success ends every cooldown, but a 429 is about this free call alone.
            pool = "/v1/models" if status == 429 else None
            broker.report(credential.generation, Outcome(status, retry_after, pool))
        if status != 401 or refused:
            return verdict
        refused[credential.generation] = status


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
    if reply.status == 404:
        extra = re.search(r"/v1(/messages|/chat/completions)?$", url)
        lacking = "base_url may lack a part such as /anthropic, unless that gateway lists no models"
        words += f"; take {extra[0]} off the end of base_url" if extra else f"; {lacking}"
    return _verdict(reply.status, words), api.retry_after(reply.headers)


def _verdict(status: int | None, words: str) -> Verdict:
    return {"accepted": status == 200, "status": status, "words": words, "possible": True}
