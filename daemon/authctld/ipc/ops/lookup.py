"""The public operations. docs/protocol.md is their contract."""

import math
import os
from typing import cast

from authctl import __version__
from authctl.common.messages import Empty
from authctl.common.messages import lookup as messages
from authctl.common.places import edit_command
from authctl.errors import AuthctlError
from authctld.config.schema import AUTO
from authctld.credentials.broker import Caller, Outcome
from authctld.credentials.kinds.kind import Credential
from authctld.ipc.operations import handles
from authctld.ipc.request import Parts, Request, as_problem


async def _obtain(
    request: Request, command: str, profile: str | None, cwd: str | None, rejected: str | None
) -> tuple[Credential, int | None]:
    """With the time at which it expires."""
    parts = request.parts
    config = parts.config.current
    choice = await request.choice(profile, cwd)
    if rejected:
        parts.broker.report(rejected, Outcome(401))
    caller = Caller(
        "socket", {rejected: 401} if rejected else {}, None, True, request.peer, command
    )
    credential = await parts.broker.obtain(choice.profile, caller)
    named = profile or (None if config.folders else config.default_profile)
    if named == credential.profile and not rejected and config is parts.config.current:
        request.repeatable = credential
    return credential, credential.expiry and credential.expiry.unix(parts.profiles.clock())


@handles(messages.get_headers)
async def headers(
    request: Request,
    *,
    profile: str | None = None,
    cwd: str | None = None,
    rejected: str | None = None,
) -> messages.Headers:
    credential, expires_at = await _obtain(request, "headers", profile, cwd, rejected)
    result: messages.Headers = {
        "profile": credential.profile,
        "expires_at": expires_at,
        "generation": credential.generation,
        "headers": dict(credential.headers),
        "base_url": cast(str, credential.base_url),
        "params": dict(credential.params),
    }
    if credential.dialect:
        result["needs_proxy"] = True
    return result


@handles(messages.get_token)
async def token(
    request: Request,
    *,
    profile: str | None = None,
    cwd: str | None = None,
    rejected: str | None = None,
) -> messages.Token:
    credential, expires_at = await _obtain(request, "token", profile, cwd, rejected)
    return {
        "profile": credential.profile,
        "expires_at": expires_at,
        "generation": credential.generation,
        "token": credential.secret.reveal(),
    }


@handles(messages.report_reply)
async def report(
    request: Request, *, generation: str, status: int, retry_after: float | None = None
) -> Empty:
    if retry_after is not None and not math.isfinite(retry_after):
        raise AuthctlError("bad_request", "the field retry_after must be a number of seconds")
    request.parts.broker.report(generation, Outcome(status, retry_after))
    return {}


@handles(messages.get_status)
async def status(
    request: Request, *, profile: str | None = None, cwd: str | None = None
) -> messages.Status:
    parts, profiles = request.parts, request.parts.profiles
    config, store, selected = parts.config, parts.store, None
    problems = [*filter(None, [config.problem]), *store.problems()]
    try:
        choice = await profiles.select(profile, cwd, remember=False)
        selected = messages.Selected(profile=choice.profile, why=choice.why, folder=choice.folder)
    except AuthctlError as error:
        if error not in problems:
            problems.append(error)
    if config.ever_good and not store.problem:
        orphans = profiles.records.secrets.all().keys() - profiles.all.keys()
        problems += [_orphan(name, edit_command(config.path)) for name in orphans]
    statuses = await parts.broker.status()
    if selected and (active := statuses.get(selected["profile"])):
        is_out = active.row["state"] not in ("ready", "retrying")
        usable = [name for name, each in statuses.items() if each.row["state"] == "ready"]
        ready = (name for name in active.fallbacks if name in usable)
        selected["stand_in"] = next(ready, None) if is_out else None
    problems += parts.proxy.problems() + parts.traffic.problems() + profiles.problems()
    problems += parts.reveal.problems() + parts.log.problems()
    return {
        "daemon": {"pid": os.getpid(), "version": __version__, "socket": parts.socket_path},
        "default_profile": config.current.default_profile or AUTO,
        "selected": selected,
        "profiles": [await _with_limits(parts, each.row) for each in statuses.values()],
        "store": store.describe(),
        "problems": list(map(as_problem, problems)),
    }


async def _with_limits(parts: Parts, row: messages.ProfileStatus) -> messages.ProfileStatus:
    if (level := parts.reveal.level(row["name"])) != "always":
        row["reveal"] = level
    if (profile := parts.profiles.all.get(row["name"])) and profile.budget is not None:
        spent = await parts.traffic.profile_spent(profile)
        row["budget"] = {"dollars": profile.budget, "per": profile.budget_per, "spent": spent}
    return row


def _orphan(name: str, edit: str) -> AuthctlError:
    # `remove` is not the fix to paste, because it destroys the secret.
    return AuthctlError(
        "orphan",
        f"the store holds a secret for {name}, but the config has no [profiles.{name}]. Put that "
        f"table back to use it (`authctl remove {name}` would delete the secret for good)",
        edit,
    )
