"""The public operations. docs/protocol.md is their contract."""

import math
import os
from typing import Any, Unpack, cast

from authctl import __version__
from authctl.common.health import MAY_SERVE
from authctl.common.messages import Empty, Selection
from authctl.common.messages import lookup as messages
from authctl.errors import AuthctlError
from authctld.base.watch import stamp_of
from authctld.config.schema import AUTO
from authctld.credentials import LookUp, Outcome
from authctld.ipc.operations import handles
from authctld.ipc.ops.grant import over_limit
from authctld.ipc.request import LookedUp, Parts, Request, as_problem
from authctld.usage.budgets import Budget
from authctld.usage.policy import GrantLimits
from authctld.usage.rate_limits import check_stop_at


async def _show(request: Request, way: LookUp, fields: messages.LookUp) -> Any:
    config, rejected = request.parts.config.current, fields.get("rejected")
    cwd = fields.get("cwd") if config.folders and not fields.get("profile") else None
    stamp = cwd and stamp_of(cwd)
    choice = await request.choice(fields)
    tool = request.parts.proxy.grants.limiting(choice.outer) if choice.outer else None
    shown = await request.credentials.show(choice.profile, way, request.peer, rejected, tool)
    request.looked_up = LookedUp(fields, config, choice, cwd, stamp, shown)
    return shown.reply


@handles(messages.get_headers, "refusal")
async def headers(request: Request, **fields: Unpack[messages.LookUp]) -> messages.Headers:
    return cast(messages.Headers, await _show(request, "headers", fields))


@handles(messages.get_token, "refusal")
async def token(request: Request, **fields: Unpack[messages.LookUp]) -> messages.Token:
    return cast(messages.Token, await _show(request, "token", fields))


@handles(messages.report)
async def report(
    request: Request, *, generation: str, status: int, retry_after: float | None = None
) -> Empty:
    if retry_after is not None and not math.isfinite(retry_after):
        raise AuthctlError("bad_request", "the field retry_after must be a number of seconds")
    request.credentials.report(generation, Outcome(status, retry_after))
    return {}


@handles(messages.get_status)
async def status(request: Request, **fields: Unpack[Selection]) -> messages.Status:
    parts, credentials = request.parts, request.credentials
    config, store, selected = parts.config, credentials.store, None
    problems = [*filter(None, [config.problem]), *store.problems()]
    try:
        choice = await request.choice(fields, remember=False)
        selected = messages.Selected(profile=choice.profile, why=choice.why, folder=choice.folder)
    except AuthctlError as error:
        problems.append(error)
    statuses = await credentials.status()
    if selected and (active := statuses.get(selected["profile"])):
        is_out = active.row["state"] not in MAY_SERVE
        no_grant, selected["stand_in"] = GrantLimits("", ""), None
        for name in active.fallbacks if is_out else ():
            is_ready = (other := statuses.get(name)) and other.row["state"] == "ready"
            if is_ready and not await over_limit(request, no_grant, active, other):
                selected["stand_in"] = name
                break
        if outer := choice.outer:
            selected["grant_profile"] = outer.profile
            payer = statuses[selected["stand_in"] or choice.profile]
            refused = outer.wrong_account(active.account) if choice.why == "grant" else None
            reached = await over_limit(request, outer.terms, active, payer, only_its_own=True)
            if refused := refused or reached:
                selected["refusal"] = as_problem(refused)
    problems += credentials.problems() + parts.proxy.problems() + parts.admission.problems()
    if credentials.needs_sharing():
        problems += parts.bill.problems()
    problems = list({each.message: each for each in problems + parts.log.problems()}.values())
    return {
        "daemon": {"pid": os.getpid(), "version": __version__, "socket": parts.socket_path},
        "default_profile": config.current.default_profile or AUTO,
        "selected": selected,
        "profiles": [await _with_limits(parts, each.row) for each in statuses.values()],
        "store": store.describe(),
        "problems": list(map(as_problem, problems)),
    }


async def _with_limits(parts: Parts, row: messages.ProfileStatus) -> messages.ProfileStatus:
    if (level := parts.credentials.reveal_level(row["name"])) != "always":
        row["reveal"] = level
    if (profile := parts.config.current.profiles.get(row["name"])) is None:
        return row
    if profile.budget is not None:
        spent = await parts.admission.profile_spent(profile)
        row["budget"] = {"dollars": profile.budget, "per": profile.budget_per, "spent": spent}
        if spent is not None and round(spent, 12) >= profile.budget:
            fix = Budget.of(profile).fix(spent)
            _warn(row, AuthctlError("budget_spent", "its budget is spent", fix))
    try:
        check_stop_at(None, profile, row.get("subscription_limits", {}))
    except AuthctlError as error:
        _warn(row, error)
    return row


def _warn(row: messages.ProfileStatus, error: AuthctlError) -> None:
    row.setdefault("warnings", []).append(as_problem(error))
