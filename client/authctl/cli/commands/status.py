"""`status`."""

import contextlib
import json
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from authctl.cli.command import JSON, PROFILE, UsageError, command, flag
from authctl.cli.short_status import print_short
from authctl.cli.table import Cell, View, note, show, styled, table, watch
from authctl.common import health
from authctl.common.amounts import count, dollars, from_now
from authctl.common.codes import State
from authctl.common.messages.lookup import ProfileStatus, Status, Verdict, get_status
from authctl.common.messages.profiles import profile_probe, profile_warm
from authctl.common.reasons import why
from authctl.connection import call, call_if_running
from authctl.errors import AuthctlError
from authctl.lookup import selection
from authctl.run.overrides import bypasses

_STYLES = {"ready": "green", "retrying": "yellow", "cooling_down": "yellow", "not_enabled": "dim"}
_NOT_RUNNING: dict[str, object] = {
    **dict.fromkeys(("daemon", "default_profile", "selected", "store")),
    "profiles": [],
    "problems": [],
}


def _fetch(profile: str | None, *, start: bool) -> Status | None:
    """Return the status as this shell sees it, or None if the daemon is not running."""
    try:
        status = (call if start else call_if_running)(get_status, **selection(profile))
    except AuthctlError as error:
        if start or error.code != "not_running":
            raise
        return None
    if profile and status["selected"]:  # the question is about that profile, not about this shell
        status["selected"].pop("grant_profile", None)
    status["problems"][:0] = bypasses(status["selected"])
    return status


@command(
    "status",
    "authctl status --probe\nauthctl status --short\n"
    "authctl status --check --no-start >/dev/null || echo down",
    PROFILE,
    JSON,
    flag("--check", "exit 1 if the selected profile does not work, or soon will not"),
    flag("--short", "print one line, and never start the daemon"),
    flag("--probe", "ask the API whether it accepts each credential (free)"),
    flag("--watch", "keep the table up to date"),
    flag("--no-start", "do not start the daemon"),
)
def _status(args: Namespace) -> int:
    if args.short:
        if args.json or args.probe or args.watch:
            raise UsageError("--short does not go with --json, --probe or --watch")
        return print_short(args.profile)
    start = not args.no_start
    status = _fetch(args.profile, start=start)
    verdicts = _probe(status) if status and args.probe else {}
    serves = status and args.check and _serves(status)
    if verdicts or args.check:
        status = _fetch(args.profile, start=start)
    for profile in status["profiles"] if status else ():
        if profile["name"] in verdicts:
            profile["probe"] = verdicts[profile["name"]]

    def view(status: Status | None) -> View:
        if args.json:
            return json.dumps(status or _NOT_RUNNING, indent=None if args.watch else 2)
        return _render(status, bool(args.profile))

    if args.watch:  # it starts no daemon, or `stop` could never stop one
        watch(status, lambda: _fetch(args.profile, start=False), view)
    show(view(status))
    if not args.check:
        return 0
    if not (status and serves and (selected := health.selected(status))):
        return 1
    refused = (probe := selected.get("probe")) and probe["possible"] and not probe["accepted"]
    return 1 if refused or health.verdict(status)[0] else 0


def _serves(status: Status) -> bool:
    with contextlib.suppress(AuthctlError):
        if status["selected"]:
            call_if_running(profile_warm, name=status["selected"]["profile"])
            return True
    return False


def _probe(status: Status) -> dict[str, Verdict]:
    idle: tuple[State, ...] = ("missing", "locked", "not_enabled", "needs_approval")
    names = [profile["name"] for profile in status["profiles"] if profile["state"] not in idle]
    with ThreadPoolExecutor(8) as pool:
        verdicts = pool.map(lambda name: call_if_running(profile_probe, name=name), names)
        return dict(zip(names, verdicts, strict=True))


def _render(status: Status | None, flagged: bool) -> View:
    if status is None:
        return ["The daemon is not running. Any client starts it."]
    selected, findings = health.selected(status), health.findings(status)
    rows, notes = [], []
    for profile in status["profiles"]:
        name, is_selected = profile["name"], profile is selected
        rows.append(_row(profile, is_selected, health.is_unused(profile) and not is_selected))
        notes += [styled(f"{name}: {fact}.") for fact in _facts(profile)]
        notes += [note(f"{name}: {f.message}", f.fix) for f in findings if f.profile == name]
    notes += [note(each.message, each.fix) for each in findings if each.profile is None]
    if selected and status["selected"]:
        reason = why(status["selected"]["why"], status["selected"]["folder"], "-p" * flagged)
        other = status["selected"].get("stand_in")
        meanwhile = f". For now its fallback {other} is used by the proxy." if other else ""
        head = styled("Active profile: ", (selected["name"], "bold"), f" ({reason}){meanwhile}")
    else:
        head = styled(("No active profile.", "bold"))
    daemon, store = status["daemon"], status["store"]
    against = store["protects_against"] and f", which protects against {store['protects_against']}"
    foot = (
        f"authctld {daemon['version']}, pid {daemon['pid']}. "
        f"Key holder: {store['key_holder']}{against or ''}."
    )
    heads = ("", "PROFILE", "KIND", "KEY", "STATE", "EXPIRES", "ACCEPTED BY API")
    return [head, "", table(heads, rows), "", *notes, *[""][: len(notes)], styled((foot, "dim"))]


def _row(profile: ProfileStatus, selected: bool, quiet: bool) -> list[Cell]:
    state, expires, verified = profile["state"], profile["expires_at"], profile["verified_at"]
    unchecked = "not checked" if state in health.MAY_SERVE else "-"
    cells = [
        ("*" if selected else "", "bold"),
        (profile["name"], "bold" if selected else ""),
        (profile["kind"] + (", shared" if profile.get("shared") else ""), ""),
        (f"...{profile['last_four']}" if profile.get("last_four") else "-", ""),
        (state, _STYLES.get(state, "red")),
        (from_now(expires) if expires else "-", ""),
        (from_now(verified) if verified else unchecked, ""),
    ]
    return [(words, "dim" if quiet else style) for words, style in cells]


def _facts(profile: ProfileStatus) -> Iterator[str]:
    if account := profile.get("account"):
        yield f"account {health.account_text(account)}"
    if limits := profile.get("subscription_limits"):
        yield health.limits_text(limits)
    if budget := profile.get("budget"):
        spent = "an unknown amount" if budget["spent"] is None else dollars(budget["spent"])
        period = {"day": " today", "month": " this month"}.get(budget["per"], "")
        yield f"spent {spent} of its budget of {dollars(budget['dollars'])}{period}"
    if reveal := profile.get("reveal"):
        when = "never shown" if reveal == "never" else "shown only when you agree"
        yield f'its secret is {when} (reveal = "{reveal}")'
    if rates := profile.get("rate_limits"):
        left = ", ".join(
            f"{count(limit['remaining'])} of {count(limit['limit'])} {name.replace('_', ' ')}"
            for name, limit in rates.items()
        )
        when = from_now(min(profile["rate_limits_at"], time.time()))
        yield f"API rate limits left {when}: {left}"
    if (verdict := profile.get("probe")) and verdict["words"] != profile["reason"]:
        yield verdict["words"]
