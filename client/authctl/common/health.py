"""Judge a status, and put its parts in words. `status`, `doctor` and `ps` share this."""

from __future__ import annotations

import time

from authctl.common.amounts import from_now

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from typing import Literal

    from authctl.common.messages import Problem
    from authctl.common.messages.lookup import (
        AccountStatus,
        ProfileStatus,
        Selected,
        Status,
        SubscriptionLimit,
    )

    Level = Literal["broken", "warning", "note"]

# A profile in one of these states may still hold a valid token.
MAY_SERVE = ("ready", "retrying")
_WINDOWS = {"five_hour": "5-hour", "seven_day": "weekly"}
_HARMLESS = ("log_unavailable", "orphan", "shadowed")  # no call fails because of these


class Finding:
    """`broken` cannot serve, `warning` will break, and a `note` is only worth knowing."""

    def __init__(self, level: Level, profile: str | None, message: str, fix: str | None) -> None:
        self.level, self.profile, self.message, self.fix = level, profile, message, fix


def findings(status: Status) -> list[Finding]:
    """Return all that needs attention. One that concerns no single profile names none."""
    active, found = selected(status), []
    if refusal := status["selected"] and status["selected"].get("refusal"):
        found.append(Finding("broken", None, refusal["message"], refusal["fix"]))
    general = {problem["message"] for problem in status["problems"]}
    for row in status["profiles"]:
        if row is active or not is_unused(row):
            found += [each for each in about(row) if each.message not in general]
    for problem in status["problems"]:
        level: Level = "note" if problem["code"] in _HARMLESS else "warning"
        found.append(Finding(level, None, problem["message"], problem["fix"]))
    return found


def verdict(status: Status) -> tuple[int, Finding | None]:
    """Judge the selected profile: 0 is fine, 1 needs attention, and 2 cannot serve. Say why."""
    found, active = [f for f in findings(status) if f.level != "note"], selected(status)
    if not (active and (paying := payer(status))):
        return 2, next((each for each in found if each.profile is None), None)
    found = [each for each in found if each.profile in (None, active["name"], paying["name"])]
    found.sort(key=lambda each: each.level != "broken")
    fatal = [f for f in found if f.level == "broken" and f.profile in (None, paying["name"])]
    if fatal or paying["state"] not in MAY_SERVE:
        return 2, next(iter(fatal or found), None)
    return (1, next(iter(found), None)) if found or paying is not active else (0, None)


def other_payer(chosen: Selected | None) -> list[Problem]:
    """Return a problem if this shell's grant makes a plain tool bill another profile."""
    if not chosen or (name := chosen.get("grant_profile")) in (None, chosen["profile"]):
        return []
    message = f"tools in this shell still bill {name}, through its grant"
    return [{"code": "ambiguous", "message": message, "fix": 'eval "$(authctl env)"'}]


def payer(status: Status) -> ProfileStatus | None:
    """Return the selected profile, or the fallback that pays in its place."""
    name = status["selected"] and status["selected"].get("stand_in")
    return next((row for row in status["profiles"] if row["name"] == name), selected(status))


def selected(status: Status) -> ProfileStatus | None:
    name = status["selected"] and status["selected"]["profile"]
    return next((row for row in status["profiles"] if row["name"] == name), None)


def is_unused(row: ProfileStatus) -> bool:
    """Most people use neither built-in profile, and an unused one is no problem."""
    return row["name"] in ("env", "claude-code") and row["state"] == "missing"


def account_text(account: AccountStatus) -> str:
    """Such as "ann@example.com (Acme, max plan)"."""
    plan = account.get("plan")
    parts = (account.get("email"), account.get("organization"), plan and f"{plan} plan")
    first, *rest = [part for part in parts if part] or [""]
    return f"{first} ({', '.join(rest)})" if rest else first


def limits_text(limits: Mapping[str, SubscriptionLimit]) -> str:
    """Such as "5-hour limit 42% used (resets in 3 h), as of 2 min ago"."""
    parts = [
        f"{_WINDOWS.get(name, name)} limit {limit['used_percent']:.0f}% used"
        + (f" (resets {from_now(limit['reset_at'])})" if limit["reset_at"] else "")
        for name, limit in limits.items()
    ]
    return f"{', '.join(parts)}, as of {from_now(min(w['seen_at'] for w in limits.values()))}"


def about(row: ProfileStatus) -> list[Finding]:
    """Return all that needs attention in one profile."""
    name, state, now, found = row["name"], row["state"], time.time(), []
    warnings = row.get("warnings", ())
    if (reason := row["reason"]) and reason not in [each["message"] for each in warnings]:
        level: Level = "broken"
        if state == "ready":
            level = "note"
        elif state == "retrying" and (row["expires_at"] or 0) > now:
            level = "warning"
        if (retry := row["until"] or 0) > now + 1:
            reason += f" (next try {from_now(retry)})"
        found.append(Finding(level, name, reason, row["fix"]))
    for each in warnings:
        level = "broken" if each["code"] == "budget_spent" else "warning"
        found.append(Finding(level, name, each["message"], each["fix"]))
    for pool, until in row.get("cooldowns", {}).items():
        message = f"the API is rate limiting {pool} (429). That ends {from_now(until)}"
        if row["fallback"]:
            found.append(Finding("warning", name, f"a fallback may pay: {message}", None))
        else:
            found.append(Finding("note", name, message, None))
    if change := row.get("account_change"):
        message = f"its account changed {from_now(change['at'])}. It was {change['previous']}"
        found.append(Finding("note", name, message, None))
    return found
