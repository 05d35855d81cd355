"""`grant`, `ps` and `kill`."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from authctl.cli.command import (
    JSON,
    PROFILE,
    YES,
    UsageError,
    action,
    actions,
    command,
    flag,
    option,
    profile_option,
)
from authctl.cli.limits import LIMITS, limits
from authctl.cli.table import Cell, View, note, show, table, watch
from authctl.cli.terminal import interactive, print_json, require_yes, say, warn
from authctl.common import health
from authctl.common.amounts import dollars, from_now
from authctl.common.messages import grants as messages
from authctl.common.messages.grants import GrantInfo, GrantPage, GrantRow
from authctl.common.text import printable
from authctl.connection import call, call_if_running
from authctl.control.service import hold_proxy_port
from authctl.errors import AuthctlError
from authctl.lookup import selection
from authctl.run import container, environment

_EXAMPLES = """\
authctl grant create editor --budget 20 --per month
authctl grant create sandbox --container --expires 8h
authctl grant list
authctl grant set 3f9a1c07 --budget 10
authctl grant set 3f9a1c07 -p personal
authctl grant revoke editor"""
_MOST_STYLED = 100  # lines
_WHICH = option("name ID|TOOL", "one grant's id, or a name for all it has")
_WATCH = flag("--watch", "keep the table up to date")
_UNLISTED = "standing grants cannot be listed"

# What `--unset` takes, and the request field of each.
_UNSET = {"expires": "lifetime", "model": "models"} | {
    flag: flag.replace("-", "_")
    for flag in ("budget", "stop-at", "rate", "cache-retention", "any-path")
}


def _fetch(name: str | None = None, *, start: bool = True) -> GrantPage:
    """Return every page as one."""
    ask = call if start else call_if_running
    listing = page = ask(messages.grant_list, name=name)
    while page["next"]:
        page = ask(messages.grant_list, name=name, after=page["next"])
        listing["grants"] += page["grants"]
    listing["grants"].sort(key=lambda grant: (grant["name"], grant["created_at"], grant["id"]))
    return listing


def _report(args: Namespace, draw: Callable[[list[GrantRow]], None]) -> int:
    """Show the grants. If the store is locked, show those that can be listed, and fail."""
    listing = _fetch()
    locked = listing["locked"] and AuthctlError("locked", *listing["locked"]).about(_UNLISTED)
    if args.json:
        error = locked and {"code": locked.code, "message": locked.message, "fix": locked.fix}
        print_json(_public(listing) | ({"error": error} if error else {}))
    elif listing["grants"] or not locked:
        draw(listing["grants"])
    if locked:
        say(f"authctl: {locked}")
    return 1 if locked else 0


def _public(listing: GrantPage) -> dict[str, Any]:
    return {"grants": listing["grants"], "port": listing["port"]}


def _table(
    heads: Sequence[str],
    rows: Sequence[Sequence[Cell]],
    notes: Sequence[tuple[str, str | None]],
    right: Sequence[str],
    shorten: Sequence[str] = (),
) -> View:
    """Return a table with notes below it. A long one is plain text, since rich takes 3 ms a row."""
    if len(rows) + len(notes) <= _MOST_STYLED:
        below = [note(*each) for each in notes]
        return [table(heads, rows, right, shorten), *[""][: len(below)], *below]
    cells = [heads, *([printable(c if isinstance(c, str) else c[0]) for c in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    fields = (f"{{:{'>' if h in right else '<'}{w}}}" for h, w in zip(heads, widths, strict=True))
    layout = "  ".join(fields)
    lines = [layout.format(*row).rstrip() for row in cells] + [""][: len(notes)]
    lines += [printable(f"{words}. Run: {fix}" if fix else f"{words}.") for words, fix in notes]
    return "\n".join(lines)


@action(
    "create",
    "make a grant that lasts until it is revoked, and print its token",
    option("name TOOL", "a name for the grant"),
    PROFILE,
    LIMITS,
    flag("--openai", "also print OpenAI's variables"),
    flag("--container", "print what a container needs"),
    JSON,
)
def _create(args: Namespace) -> None:
    made = call(messages.grant_create, name=args.name, **selection(args.profile), **limits(args))
    token, port, grant = made["token"], made["port"], made["grant"]
    url = f"http://{container.host() if args.container else '127.0.0.1'}:{port}"
    result: dict[str, Any] = {**grant, "token": token, "base_url": url, "socket": made["socket"]}
    variables = environment.for_grant(token, url, openai=args.openai)
    if args.openai:
        result["openai_base_url"] = variables["OPENAI_BASE_URL"]
    if args.container:
        result["container"] = container.prepare(made["socket"], port)
    if args.json:
        print_json(result)
    else:
        # Docker's --env-file takes no `export`, and `eval` needs it.
        export = "" if args.container or os.path.isfile("/dev/fd/1") else "export "
        print("\n".join(f"{export}{name}={value}" for name, value in variables.items()), flush=True)
        ends = f", and that ends {from_now(grant['expires_at'])}" if grant["expires_at"] else ""
        say(f"{grant['name']} may use {grant['profile']}{ends}. The token is shown only this once.")
        if args.container:
            say(container.instructions(result["container"]))
    _hand_over(port)


@action("list", "show each grant, its limits and what it has spent", JSON)
def _list(args: Namespace) -> int:
    return _report(args, _draw_list)


def _draw_list(grants: list[GrantRow]) -> None:
    if not grants:
        say("There are no grants. Run: authctl grant create TOOL")
        return
    heads = ("ID", "TOOL", "PROFILE", "SPENT", "BUDGET", "ENDS", "LIMITS")
    show(_table(heads, list(map(_list_row, grants)), (), right=("SPENT",)))
    for grant in grants:
        if grant["reason"]:
            say(note(f"{grant['id']}: {grant['reason']}", grant["fix"]).plain)


def _list_row(grant: GrantRow) -> list[Cell]:
    ends: Cell = "when revoked" if grant["standing"] else "with its run"
    if grant["reason"]:
        ends = ("not working", "red")
    elif grant["expires_at"]:
        ends = from_now(grant["expires_at"])
    about = (grant["id"], grant["name"], "+".join([grant["profile"], *_other_payers(grant)]))
    return [*about, _spent(grant), _budget(grant), ends, ", ".join(_other_limits(grant))]


def _other_payers(grant: GrantRow) -> list[str]:
    return [] if grant["spent"] == 0 else grant["other_payers"]


def _spent(grant: GrantRow) -> str:
    if grant["spent"] is None:
        return "unknown"
    return dollars(grant["spent"]) + ("+" if grant["unpriced"] else "")


def _budget(grant: GrantInfo) -> str:
    if grant["budget"] is None:
        return ""
    return dollars(grant["budget"]) + ("" if grant["per"] == "total" else f" a {grant['per']}")


def _other_limits(grant: GrantInfo) -> list[str]:
    parts = [
        *grant["models"],
        grant["rate"] and f"{grant['rate']:g} requests a minute",
        grant["stop_at"] and f"stops at {grant['stop_at']:g}%",
        grant["cache_retention"] and f"cache {grant['cache_retention']}",
        grant["any_path"] and "any path",
    ]
    return [str(limit) for limit in parts if limit]


@action(
    "set",
    "change the limits or profile of a run or grant, but not its token",
    option("name ID|TOOL", "its id or name, as in `authctl ps`"),
    profile_option("bill this profile from now on"),
    LIMITS,
    option("--unset", "undo this flag; can be repeated", action="append", choices=_UNSET),
)
def _set(args: Namespace) -> None:
    asked = limits(args, is_new=False)
    unset = [_UNSET[flag] for flag in args.unset or ()]
    asked["any_path"] = asked.get("any_path") or None  # an absent flag changes nothing
    given = {field for field, value in asked.items() if value is not None}
    if not (given or unset or args.profile):
        raise UsageError("name a limit or a profile, as in: authctl grant set ID --budget 10")
    if given & set(unset):
        raise UsageError("a limit cannot be both set and unset")
    grant = call(messages.grant_set, name=args.name, profile=args.profile, unset=unset, **asked)
    now = [
        f"budget {_budget(grant)}" if _budget(grant) else "no budget",
        *([f"expires {from_now(grant['expires_at'])}"] if grant["expires_at"] else []),
        *_other_limits(grant),
    ]
    say(f"Changed {_label(grant)}: {', '.join(now)}.")


@action("revoke", "end a grant, and its requests in flight", _WHICH, YES)
def _revoke(args: Namespace) -> None:
    listing = _fetch(args.name)
    grants, port, locked = listing["grants"], listing["port"], listing["locked"]
    if len(grants) > 1 and interactive() and not args.yes:
        say(f"{args.name} has {len(grants)} grants:")
        say("\n".join(f"  {_label(grant)}" for grant in grants))
        require_yes("Revoke them all?", "nothing was revoked")
    # By id, so that what ends is exactly what is listed.
    for grant in grants:
        try:
            port = call(messages.grant_revoke, name=grant["id"])["port"]
            say(f"Revoked {_label(grant)}.")
        except AuthctlError as error:
            if not error.has_code("unknown_grant"):
                raise
            say(f"{_label(grant)} had already ended.")
    _hand_over(port)
    if locked and any(grant["name"] == args.name.strip() for grant in grants):
        raise AuthctlError("locked", *locked).about("a standing grant of that name stays")


def _label(grant: GrantInfo) -> str:
    facts = [_tool(grant), f"profile {grant['profile']}"]
    facts += ["standing grant"] if grant["standing"] else []
    facts += [f"pid {grant['pid']}"] if grant["pid"] else []
    facts += [f"in {grant['cwd']}"] if grant["cwd"] else []
    return f"{grant['id']} ({', '.join(facts)})"


def _tool(grant: GrantInfo) -> str:
    return f"{grant['name']} {grant['script']}" if grant["script"] else grant["name"]


def _hand_over(port: int | None) -> None:
    """The grant is made or revoked by now, so a failure here is only a warning."""
    try:
        hold_proxy_port(port)
    except AuthctlError as error:
        warn(f"the service was not told about the proxy's port: {error}")


@command("grant", _EXAMPLES, actions(_create, _list, _set, _revoke, required=True))
def _grant(args: Namespace) -> Any:
    return args.act(args)


@command("ps", "authctl ps\nauthctl ps --watch", _WATCH, JSON)
def _ps(args: Namespace) -> int:
    if not args.watch:
        return _report(args, lambda grants: show(_ps_view(grants)))

    def view(now: GrantPage | AuthctlError) -> View:
        if isinstance(now, AuthctlError):
            error = {"error": {"code": now.code, "message": now.message}}
            return json.dumps(error) if args.json else [note(f"No answer: {now.message}", now.fix)]
        if args.json:
            return json.dumps(_public(now))
        locked = [note(f"{_UNLISTED}: {why[0]}", why[1])] if (why := now["locked"]) else []
        shown = _ps_view(now["grants"])
        lines = [shown] if isinstance(shown, str) else shown
        return [*(lines if now["grants"] or not locked else ()), *locked]

    _fetch()  # starts the daemon, once
    return watch(_fetch_if_running(), _fetch_if_running, view)


def _fetch_if_running() -> GrantPage | AuthctlError:
    """A live view outlasts a restart. It starts no daemon, or `stop` could never stop one."""
    try:
        return _fetch(start=False)
    except AuthctlError as error:
        return error


def _ps_view(grants: list[GrantRow]) -> View:
    if not grants:
        return ["Nothing is running, and there are no standing grants."]
    payers = {grant["stand_in"] or grant["profile"]: grant for grant in grants}
    notes = [(f"{name}: {words}", None) for name, g in payers.items() for words in _about_payer(g)]
    notes_on_grants = [(f"{g['id']}: {words}", fix) for g in grants for words, fix in _ps_notes(g)]
    heads = ("ID", "TOOL", "PROFILE", "PROJECT", "PID", "CALLS", "SPENT", "$/HOUR", "LEFT")
    # Runs first, the oldest at the top, so that a new one moves no other run's row.
    grants = sorted(grants, key=lambda g: (g["standing"], g["created_at"], g["id"]))
    rows = list(map(_ps_row, grants))
    shorten = heads[1:4] if sys.stdout.isatty() else ()
    return _table(heads, rows, [*notes, *notes_on_grants], heads[4:], shorten)


def _about_payer(grant: GrantRow) -> Iterator[str]:
    if grant["account"]:
        yield health.account_text(grant["account"])
    if grant["subscription_limits"]:
        yield health.limits_text(grant["subscription_limits"])


def _ps_row(grant: GrantRow) -> list[Cell]:
    calls: Cell = str(grant["in_flight"])
    if grant["waiting"]:
        calls = (f"{grant['in_flight']}+{sum(grant['waiting'].values())}", "yellow")
    left: Cell = "-"
    if (budget := grant["budget"]) is not None:
        left = "unknown"
        if (rest := grant["left"]) is not None:
            left = (dollars(rest), "red" if not rest else "yellow" if rest <= budget / 5 else "")
    payers = "+".join([grant["stand_in"] or grant["profile"], *_other_payers(grant)])
    return [
        (grant["id"], "red" if grant["reason"] else ""),
        _tool(grant),
        (payers, "yellow" if grant["stand_in"] else ""),
        os.path.basename(grant["project"] or "") or grant["project"] or "-",
        str(grant["pid"] or "-"),
        calls,
        _spent(grant),
        f"{grant['per_hour']:,.2f}",
        left,
    ]


def _ps_notes(grant: GrantRow) -> Iterator[tuple[str, str | None]]:
    if grant["stand_in"]:
        yield f"{grant['profile']} cannot be used, so its fallback {grant['stand_in']} pays", None
    if others := _other_payers(grant):
        yield f"{' and '.join(others)} paid for some or all of its spending", None
    if grant["inside"]:
        yield f"runs inside {grant['inside']}, and counts there too", None
    if grant["stop_at"]:
        yield f"stops at {grant['stop_at']:g}% of a subscription's limit", None
    for why, count in grant["waiting"].items():
        yield f"{count} waiting: {why}", None
    if grant["unpriced"]:
        yield f"{grant['unpriced']} more at an unknown price", None
    if grant["reason"]:
        yield grant["reason"], grant["fix"]


@command("kill", "authctl kill 3f9a1c07", option("name ID", "the run's id, as in `authctl ps`"))
def _kill(args: Namespace) -> None:
    killed = call(messages.grant_kill, name=args.name)
    how = " It did not exit after SIGTERM, so it got SIGKILL." if killed["forced"] else ""
    say(f"Ended {_label(killed['grant'])}.{how}")
