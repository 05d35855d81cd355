"""Tell the user once when a login or the vault needs them, or a budget runs out."""

import contextlib
import math
from collections.abc import Collection, Sequence
from pathlib import Path

import trio

from authctl.common.codes import State
from authctl.common.messages.lookup import ProfileStatus
from authctl.common.text import printable
from authctl.errors import AuthctlError
from authctl.spawn import daemon_environment
from authctld.base import programs
from authctld.base.log import log, log_crash
from authctld.base.network import Network
from authctld.base.notes import Note
from authctld.base.tasks import Bell
from authctld.credentials import Credentials
from authctld.usage.admission import BudgetEvent

HOOK_TIMEOUT = 30.0
_DESKTOP_WAIT = 2.0
_SETTLE = 0.5  # a command may change a profile in several steps
_VAULT_OUTAGE, _VAULT_LOOK = 300.0, 60.0
_LONGEST_SLEEP = 300.0  # trio's clock stands still in a suspend
_NEEDS_OWNER: tuple[State, ...] = ("needs_login", "needs_approval")
_WORKS: tuple[State, ...] = ("ready", "cooling_down")


def review(
    profiles: Sequence[ProfileStatus], told: Collection[str], served: Collection[str]
) -> tuple[list[ProfileStatus], set[str]]:
    """Return the profiles to tell of now, and all whose incident is open.

    An incident lasts until its profile works again. `served` are those that have worked.
    """
    unfixed = {p["name"] for p in profiles if p["name"] in told and p["state"] not in _WORKS}
    new = [p for p in profiles if p["name"] not in unfixed and _needs_owner(p, served)]
    return new, unfixed | {p["name"] for p in new}


def working(profiles: Sequence[ProfileStatus]) -> set[str]:
    return {p["name"] for p in profiles if p["state"] in _WORKS}


def next_expiry(profiles: Sequence[ProfileStatus]) -> float | None:
    """Return when the next token that cannot be renewed ends. Nothing else announces that."""
    ends = (p["expires_at"] for p in profiles if p["state"] in _WORKS and not p["renews"])
    return min(filter(None, ends), default=None)


def _needs_owner(profile: ProfileStatus, served: Collection[str]) -> bool:
    # When its login is refused, Claude Code blanks the file.
    blanked = (profile["kind"], profile["state"]) == ("claude_code", "missing")
    return profile["state"] in _NEEDS_OWNER or (blanked and profile["name"] in served)


class Alerts:
    def __init__(
        self, credentials: Credentials, news: Bell, folder: Path, nursery: trio.Nursery
    ) -> None:
        self._config, self._clock = credentials.config, credentials.clock
        self._credentials, self._nursery = credentials, nursery
        self._note = Note(folder / "alerts.json")  # so that a restart does not tell of it again
        self._told = self._note.get("told", set[str])
        self._served: set[str] = set()
        self._bell = news
        self._vault_told: set[str] = set()
        self._vault_failing: float | None = None  # since when

    async def run(self) -> None:
        while True:
            await trio.sleep(_SETTLE)
            try:
                wait = await self._review()
            except Exception as error:  # no alert is worth the daemon
                log_crash("looking for logins that need their owner", error)
                wait = math.inf
            await self._bell.wait(wait)

    async def _review(self) -> float:
        """Tell of each new incident, and return the seconds until the next look."""
        if not self._config.ever_good:
            return math.inf
        profiles = [each.row for each in (await self._credentials.status()).values()]
        new, told = review(profiles, self._told, self._served)
        self._served |= working(profiles)
        if told != self._told:
            self._told = told
            with contextlib.suppress(AuthctlError):
                await trio.to_thread.run_sync(self._note.write, {"told": sorted(told)})
        for row in new:
            name, state = row["name"], row["state"]
            self._notify(f"{name} needs you", name, state, row["reason"], row["fix"])
        wait = self._review_vault() if self._credentials.needs_sharing() else math.inf
        if (end := next_expiry(profiles)) is None:
            return wait
        return min(max(end + 1 - self._clock().wall, 0), _LONGEST_SLEEP, wait)

    def _review_vault(self) -> float:
        """Tell once of a vault that fails for minutes, and of a token that is near its end."""
        sharing, now = self._credentials.sharing, trio.current_time()
        problem = sharing.vault.problem if sharing.names() else None
        self._vault_failing = (self._vault_failing or now) if problem else None
        is_lasting = now - (self._vault_failing or now) >= _VAULT_OUTAGE
        found = {"vault": is_lasting and problem, "vault_token": sharing.vault.ending}
        for state, error in found.items():
            if error and state not in self._vault_told:
                self._notify("the vault needs you", "", state, error.message, error.fix)
        self._vault_told = {state for state, error in found.items() if error}
        return _VAULT_LOOK

    def budget_crossed(self, event: BudgetEvent) -> None:
        """Tell of a threshold. The ledger reports each only once, so nothing is remembered."""
        grant = event.limits
        self._notify(
            f"{grant.tool if grant else event.profile} has spent {event.percent}% of its budget",
            event.profile,
            "budget_spent" if event.percent == 100 else "budget_warning",
            event.message,
            event.fix,
            percent=str(event.percent),
            spent=f"{event.spent:.6f}",
            budget=f"{event.budget:.10g}",
            tool=grant.tool if grant else "",
            grant_id=grant.short_id if grant else "",
        )

    def _notify(
        self, title: str, profile: str, state: str, reason: str | None, fix: str | None, **more: str
    ) -> None:
        """Show a notification, and run the user's hook with each fact in a variable."""
        config = self._config.current
        facts = {"profile": profile, "state": state, "reason": reason, "fix": fix, **more}
        texts = {key.upper(): printable(value or "") for key, value in facts.items()}
        log.warning("%s (%s)", title, state)
        if config.notify.desktop:
            body = texts["REASON"] + (f". Run: {texts['FIX']}" if fix else "")
            self._nursery.start_soon(_show, f"authctl: {title}", body)
        if config.notify.command:
            self._nursery.start_soon(_run_hook, config.notify.command, texts, config.network)


# Both are started even while the daemon stops, or the last call before a restart could spend a
# budget in silence. The daemon then leaves them to finish alone.


async def _show(title: str, body: str) -> None:
    from authctld.process import desktop

    try:
        with trio.move_on_after(_DESKTOP_WAIT, shield=True):
            if not await desktop.show(title, body):
                log.info("no desktop took the notification")
    except Exception as error:
        log_crash("showing a notification", error)


async def _run_hook(command: tuple[str, ...], texts: dict[str, str], network: Network) -> None:
    # Not our whole environment, which may hold a key.
    environment = daemon_environment() | {f"AUTHCTL_{key}": text for key, text in texts.items()}
    try:
        with trio.CancelScope(shield=True):
            environment |= await trio.to_thread.run_sync(network.variables)  # our proxy and CAs
            hook = await programs.start(command, env=environment)
    except AuthctlError as error:
        log.error("[notify] command: %s", error.message)
        return
    with trio.move_on_after(HOOK_TIMEOUT):
        if code := await hook.wait():
            log.error("[notify] command exited with %d", code)
        return
    await programs.end(hook)
    log.error("[notify] command was ended after %.0f s", HOOK_TIMEOUT)
