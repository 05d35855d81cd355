"""Operations on grants."""

import contextlib
import os
import secrets
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, Unpack, cast

import trio

from authctl.common import api, wire
from authctl.common.messages import grants as messages
from authctl.common.messages.tools import CONFINE
from authctl.errors import AuthctlError
from authctld.base.folders import project_of, remote_of
from authctld.config import fields
from authctld.config.schema import Config
from authctld.credentials import Caller, Signer, Status
from authctld.grants import loosening
from authctld.grants.grant import Billing, Grant, digest
from authctld.grants.payer import Choice
from authctld.ipc.operations import handles
from authctld.ipc.request import Request
from authctld.usage.policy import GrantLimits

T = TypeVar("T")
_MAX_MODELS = 64
_MAX_PATH = 4096
_ROW_BYTES = 2048  # more than a listed grant takes, apart from its paths and models
_MAX_DEPTH = 16  # of runs inside runs


def _checked(asked: Mapping[str, object], key: str, check: Callable[[Any], T]) -> T | None:
    try:
        return None if (value := asked.get(key)) is None else check(value)
    except ValueError as error:
        raise AuthctlError("bad_input", f"a grant's {key.replace('_', ' ')} {error}") from None


def _models(value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or len(value) > _MAX_MODELS:
        raise ValueError(f"must be at most {_MAX_MODELS} names")
    if any(len(fields.text(name)) > 256 for name in value):
        raise ValueError("must be names of at most 256 characters")
    return tuple(map(fields.text, value))


# By request field: its name in GrantLimits, and its check.
_TERMS: dict[str, tuple[str, fields.Check]] = {
    "models": ("models", _models),
    "rate": ("requests_per_minute", fields.positive),
    "budget": ("budget", fields.amount),
    "stop_at": ("stop_at", fields.percent),
    "period": ("period", fields.period),
    "cache_retention": ("cache_retention", fields.retention),
    "default_retention": ("default_retention", fields.retention),
}


def _limited(grant: Grant, asked: messages.Limits, now: float) -> Grant:
    """Return `grant` with each limit that `asked` names. One that is None gets its default."""
    terms: dict[str, Any] = {
        field: _checked(asked, key, check) for key, (field, check) in _TERMS.items() if key in asked
    }
    terms |= {field: getattr(GrantLimits, field) for field in terms if terms[field] is None}
    grant = replace(grant, terms=replace(grant.terms, **terms))
    if "lifetime" in asked:
        lifetime = _checked(asked, "lifetime", fields.positive)
        grant = replace(grant, expires_at=now + lifetime if lifetime else None)
    return replace(grant, any_path=bool(asked.get("any_path", grant.any_path)))


def _now(request: Request) -> float:
    """Return the time that a lifetime counts from. A clock that jumps ahead does not extend it."""
    return min(request.parts.admission.calendar.now(), request.credentials.clock().wall)


async def draft(request: Request, asked: messages.NewGrant) -> tuple[Grant, Choice]:
    """Return a standing grant that is not saved yet, for the profile that the payer rule picks."""
    choice = await request.choice(asked)
    terms = GrantLimits(secrets.token_hex(12), _checked(asked, "name", fields.name) or "")
    now, account = _now(request), await _account_to_keep(request, choice.profile)
    return _limited(Grant(terms, choice.profile, now, account=account), asked, now), choice


def _describe(grant: Grant) -> messages.GrantInfo:
    terms = grant.terms
    return {
        "id": grant.id,
        "name": terms.tool,
        "profile": grant.profile,
        "standing": grant.standing,
        "created_at": int(grant.created_at),
        "expires_at": int(grant.expires_at) if grant.expires_at else None,
        "models": terms.models,
        "rate": terms.requests_per_minute,
        "budget": terms.budget,
        "per": terms.period,
        "cache_retention": terms.cache_retention,
        "any_path": grant.any_path,
        "stop_at": terms.stop_at,
        "inside": terms.outer.short_id if terms.outer else None,
        "inherits": grant.inherits,
        "stand_in": grant.billing.stand_in,
        "stand_ins": sorted(grant.billing.stand_ins),
        "other_payers": [name for name in grant.other_payers if name != grant.profile],
        "pid": grant.pid,
        "cwd": grant.cwd,
        "project": terms.project or None,
        "script": grant.script,
    }


def _log_named(request: Request, name: str) -> None:
    """Log the request under the grants that `name` stands for, while they still exist."""
    request.log_as()
    with contextlib.suppress(AuthctlError):
        request.log_as(*request.parts.proxy.grants.matching(name))


async def over_limit(
    request: Request, terms: GrantLimits, *payers: Status | None, only_its_own: bool = False
) -> AuthctlError | None:
    """Return why a budget or a `stop_at`, of the grant or a payer, would refuse a message now."""
    for row in (payer.row for payer in payers if payer):
        if profile := request.parts.config.current.profiles.get(row["name"]):
            if only_its_own:
                profile = replace(profile, budget=None, stop_at=None)
            try:
                used = row.get("subscription_limits", {})
                await request.parts.admission.check_limits(terms, profile, used)
            except AuthctlError as error:
                return error
    return None


async def _rows(request: Request, grants: Sequence[Grant]) -> list[messages.GrantRow]:
    profiles = request.parts.config.current.profiles
    payers = {name for grant in grants for name in (grant.profile, grant.billing.stand_in)}
    statuses = await request.credentials.status(*filter(payers.__contains__, profiles))
    activities = await request.parts.admission.activities([grant.terms for grant in grants])
    rows = []
    for grant, activity in zip(grants, activities, strict=True):
        own, payer = map(statuses.get, (grant.profile, grant.billing.stand_in or grant.profile))
        problem = (
            request.parts.proxy.grants.problem(grant)
            or grant.wrong_account(own.account if own else None)
            or await over_limit(request, grant.terms, own, None if payer is own else payer)
        )
        row: messages.GrantRow = {
            **_describe(grant),
            "account": payer.row.get("account") if payer else None,
            "subscription_limits": payer.row.get("subscription_limits") if payer else None,
            "spent": None if activity.spent is None else activity.spent + activity.streaming,
            "left": activity.left,
            "per_hour": activity.per_hour,
            "unpriced": activity.unpriced,
            "in_flight": activity.in_flight,
            "waiting": Counter(activity.waiting),
            "reason": problem.message if problem else None,
            "fix": problem.fix if problem else None,
        }
        rows.append(row)
    return rows


@handles(messages.grant_create, "change")
async def create(request: Request, **asked: Unpack[messages.NewGrant]) -> messages.Created:
    proxy = request.parts.proxy
    loosening.check_standing(proxy.grants.runs_around(request.peer))
    (grant, _), path = await draft(request, asked), proxy.socket_path()

    async def is_spent(old: Grant) -> bool:
        """Say whether its budget is gone for good. A day's or a month's comes back."""
        left = (await request.parts.admission.activity(old.terms)).left
        return left == 0 and old.terms.period == "total"

    with proxy.holding_port():
        token = await proxy.grants.create(grant, is_spent)
    request.log_as(grant := proxy.grants.find(digest(token.encode())) or grant)
    return {"grant": _describe(grant), "token": token, "port": proxy.port.number, "socket": path}


async def _as_run(grant: Grant, choice: Choice, asked: messages.NewRun) -> Grant:
    """Return a drafted grant as a run's: inside the caller's grant, and labelled for `ps`."""
    terms = grant.terms
    if outer := choice.outer:
        if len(outer.terms.chain) >= _MAX_DEPTH:
            raise AuthctlError("bad_input", f"runs can be nested at most {_MAX_DEPTH} deep")
        grant = replace(grant, outer=outer.key, inherits=choice.why == "grant")
    # A day's budget is for all of that day's runs, or an hourly job would get it 24 times.
    # But `python` for one client is not `python` for another.
    scope = "" if asked.get("named") else f":{grant.profile}"
    terms = replace(terms, account=f"run:{terms.tool}{scope}")
    folder, script = asked.get("folder") or asked.get("cwd"), asked.get("script")
    cwd = None
    if folder and os.path.isabs(folder) and len(folder) <= _MAX_PATH and "\0" not in folder:
        project = await trio.to_thread.run_sync(project_of, cwd := folder)
        repo = await trio.to_thread.run_sync(remote_of, project)
        terms = replace(terms, project=project, repo=repo)
    hosts = asked.get("hosts")
    return replace(
        grant,
        terms=terms,
        standing=False,
        hosts=None if hosts is None else tuple(hosts),
        wraps=bool(asked.get("wraps")),
        cwd=cwd,
        script=script and script[:64],
    )


async def _signer(request: Request, profile: str) -> Signer | None:
    """Return what would pay for a request now. Raise unless waiting may cure the lack of one."""
    try:
        # As for a request with no second try, so that a key that was refused is passed over.
        signer = await request.credentials.signer(profile, Caller("proxy", can_repeat=False))
    except AuthctlError as error:
        if not error.has_code("cooling_down", "retrying"):
            raise
        return None
    request.parts.proxy.warm(signer.base_url)
    return signer


async def _account_to_keep(request: Request, profile: str) -> str | None:
    """Return a grant's `account`. Only Claude Code's login can change hands without authctl."""
    if request.credentials.profile(profile).kind != "claude_code":
        return None
    account = (await request.credentials.status(profile))[profile].account
    return account.id if account else ""


def _confined(config: Config) -> list[str]:
    keys = ("sandbox", *CONFINE)
    tables = (pair for tools in (config.tools, *config.projects.values()) for pair in tools.items())
    return sorted({tool for tool, table in tables if any(map(table.get, keys))})


async def draft_run(
    request: Request, asked: messages.NewRun
) -> tuple[Grant, Choice, Signer | None]:
    """Return a run's grant, not leased yet, and who would pay for it. Raise if nobody could."""
    grant, choice = await draft(request, asked)
    return await _as_run(grant, choice, asked), choice, await _signer(request, grant.profile)


@handles(messages.grant_lease, "run", action="run")
async def lease(request: Request, **asked: Unpack[messages.NewRun]) -> messages.Leased:
    proxy, credentials = request.parts.proxy, request.credentials
    (grant, choice, signer), path = await draft_run(request, asked), proxy.socket_path()
    status = (await credentials.status(grant.profile))[grant.profile]
    payers = await credentials.status(grant.profile, *status.fallbacks)
    variables, broken = credentials.tool_variables(grant.profile), request.parts.config.problem
    terms = (grant.within(choice.outer) if choice.outer else grant).terms
    stand_in = signer.profile if signer and signer.profile != grant.profile else None
    if stand_in and await over_limit(request, terms, payers.get(stand_in)):
        stand_in = None
    limits = (
        reached := await over_limit(request, terms, status),
        grant.terms.stop_at
        and not status.about.subscription
        and f"--stop-at has no effect, since {grant.profile} is not a subscription",
    )
    token, lock = await proxy.grants.lease(grant, request.peer.process)
    request.log_as(grant)
    return {
        "id": grant.terms.id,
        "token": token,
        "socket": path,
        "profile": grant.profile,
        "why": choice.why,
        "bound_folder": choice.folder,
        "variables": variables,
        "is_the_api": all(each.about.base_url == api.BASE_URL for each in payers.values()),
        "subscription": status.about.subscription,
        "plan": status.row.get("account", {}).get("plan"),
        "confined": _confined(request.parts.config.current),
        "lock": lock,
        "warning": f"the config's last edit is not in force: {broken}" if broken else None,
        "about_limits": [str(each) for each in limits if each],
        "fallback": None if reached else stand_in,
    }


@handles(messages.grant_screen)
async def screen(request: Request, *, texts: dict[str, str]) -> messages.Screened:
    return {"keys": await request.credentials.holding_secrets(texts)}


@handles(messages.grant_started)
async def started(request: Request, *, grant: str, pid: int) -> None:
    await request.parts.proxy.grants.change(grant, lambda old: replace(old, pid=pid))


@handles(messages.grant_cost)
async def cost(request: Request, *, grant: str) -> messages.Cost:
    """Return what a run has cost, with its calls in flight, even after it has been revoked."""
    books, limits = request.parts.admission, GrantLimits(grant, "")
    await books.estimate_now(limits)
    done = await books.activity(limits)
    more = [charge.tally(False) for charge in books.unfinished(limits)]
    return {
        "total": None if done.total is None else done.total + sum(each.cost for each in more),
        "unpriced": done.unpriced + sum(each.unpriced for each in more),
        "estimated": done.estimated + sum(each.estimated for each in more),
    }


@handles(messages.grant_socket)
async def socket(request: Request) -> messages.ProxySocket:
    return {"socket": request.parts.proxy.socket_path()}


def _ports(request: Request) -> messages.Ports:
    proxy = request.parts.proxy
    proxy.follow_grants()
    return {"port": proxy.port.number if proxy.port.in_use else None, "address": proxy.port.number}


@handles(messages.grant_list)
async def list_grants(
    request: Request, *, name: str | None = None, after: str = ""
) -> messages.GrantPage:
    """Return as many grants as fit in a frame. `next` is the `after` of the following page."""
    parts = request.parts
    page: list[Grant] = []
    room, following = wire.MAX_FRAME, None
    for grant in parts.proxy.grants.after(after, name):
        texts = (grant.cwd or "", grant.terms.project, *grant.terms.models * 2)
        room -= _ROW_BYTES + len("".join(texts).encode(errors="replace"))
        if room < 0 and page:
            following = page[-1].key
            break
        page.append(grant)
    locked = parts.credentials.store.problem
    return {
        "grants": await _rows(request, page),
        "next": following,
        "locked": (locked.message, locked.fix) if locked else None,
        **_ports(request),
    }


@handles(messages.grant_find)
async def find(request: Request, *, token: str) -> messages.GrantInfo:
    return _describe(request.parts.proxy.grants.check(token.encode(errors="replace")))


@handles(messages.grant_set, "change")
async def set_limits(
    request: Request,
    *,
    name: str,
    profile: str | None = None,
    unset: Sequence[str] = (),
    **asked: Unpack[messages.Limits],
) -> messages.GrantInfo:
    _log_named(request, name)
    limits = cast(messages.Limits, dict.fromkeys(unset) | asked)
    if "budget" in unset:
        limits["period"] = None
    grants, now = request.parts.proxy.grants, _now(request)
    moved: dict[str, Any] = {}
    if profile:
        profile = (await grants.payers.choose(request.peer, {"profile": profile})).profile
        await _signer(request, profile)
        account = await _account_to_keep(request, profile)
        moved = {"profile": profile, "account": account, "inherits": False, "billing": Billing()}

    def edit(old: Grant) -> Grant:
        new, runs = replace(_limited(old, limits, now), **moved), grants.runs_around(request.peer)
        return loosening.check_grant(runs, old, new, request.parts.config.current)

    grant = await grants.change(name, edit, bool(moved))
    for each in (grant, *grants.inside(grant.key)):
        request.parts.admission.change(each.terms)
    return _describe(grant)


@handles(messages.grant_kill, "change")
async def kill(request: Request, *, name: str) -> messages.Killed:
    _log_named(request, name)
    grant, obeyed = await request.parts.proxy.grants.kill(name)
    return {"grant": _describe(grant), "forced": not obeyed}


@handles(messages.grant_revoke, "change")
async def revoke(request: Request, *, name: str) -> messages.Revoked:
    _log_named(request, name)
    count = await request.parts.proxy.grants.revoke(name.strip())
    return {"revoked": count, **_ports(request)}
