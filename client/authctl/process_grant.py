"""The grant on which `sdk_options()` and `Auth` call the API."""

import fcntl
import os
import re
import sys
import threading

from authctl.common import api, places
from authctl.common.messages.public_grant import Granted, Wanted, get_grant
from authctl.common.shell import GRANT, GRANT_PROFILE, GRANT_URL
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.lookup import in_thread, selection, working_folder

# A run's grant opens only these paths, unless it has --any-path.
_USUAL_PATH = re.compile(r"/v1/(messages(/count_tokens)?|chat/completions|models(/[^/]+)?)$")
_MAX_OFFERED = 64

# This process's grants by token, for each name, limit and outer grant. Asking again reuses them,
# so that a new client for each job neither piles up grants nor starts its budget afresh.
_made: dict[tuple[object, ...], dict[str, Granted]] = {}
_locked: set[str] = set()  # the files that this very process has locked
_asking = threading.Lock()


def _after_fork() -> None:
    global _asking
    _asking = threading.Lock()  # its holder may be a thread that the child does not have
    _locked.clear()


os.register_at_fork(after_in_child=_after_fork)


class ProcessGrant:
    """It is asked for at first use, and lasts while this process or one of its forks uses it."""

    def __init__(self, profile: str | None, terms: Wanted) -> None:
        self._profile, self._terms = profile, terms
        self._granted: Granted | None = None

    def for_path(self, path: str = "/v1/messages") -> Granted:
        """Return the grant for a request to `path`."""
        if granted := self._at_hand(path):
            return granted
        with _asking:
            self._granted = self._granted or self._ask()
            self._granted = self._at_hand(path) or self._ask()
            return self._granted

    async def for_path_async(self, path: str) -> Granted:
        return self._at_hand(path) or await in_thread(self.for_path, path)

    def _at_hand(self, path: str) -> Granted | None:
        granted = self._granted
        is_open = granted and (granted["any_path"] or _USUAL_PATH.search(path))
        return granted if granted and is_open and _hold(granted) else None

    def _ask(self) -> Granted:
        """Return the grant of the run that we are in, or the second time, one of our own."""
        before, terms = self._granted, self._terms
        # A fork may find that our grant has ended. The next one must not move the bill.
        profile = before["profile"] if before and before["lock"] else self._profile
        wanted: Wanted = {**selection(profile), **terms}
        if (outer := wanted.get("grant")) and not places.daemon_has_run():
            return self._without_daemon(outer, wanted.get("profile"))
        made = _made.setdefault((*terms.values(), outer), {})
        held = list(made)[-_MAX_OFFERED:]
        if outer and not before and set(terms.values()) == {None}:
            held.insert(0, outer)
        script = "".join(sys.argv[:1]).removesuffix("/__main__.py")
        wanted["script"] = None if script[:1] == "-" else os.path.basename(script)
        wanted |= {"cwd": working_folder(), "held": held, "by_lock": True}
        granted = call(get_grant, **wanted)
        if granted["lock"]:
            made[granted["token"]] = granted
        if not _hold(granted := made.get(granted["token"], granted)):
            message = "the daemon's folder is out of reach; use a standing grant"
            raise AuthctlError("unreachable", message, "authctl grant create NAME")
        return granted

    def _without_daemon(self, token: str, profile: str | None) -> Granted:
        """Return the grant of a sandbox, a container or another machine, from the environment."""
        url = grant_url(token)
        payer = os.environ.get(GRANT_PROFILE, "")
        if not url.startswith("http://"):
            message = "this process has a grant, but ANTHROPIC_BASE_URL is not the proxy's address"
            raise AuthctlError("unreachable", message)
        limits = {self._terms.get("budget"), self._terms.get("stop_at")}
        if limits != {None} or profile not in (None, payer):
            message = (
                "no daemon is in reach, so this process can use only the grant that it was given. "
                "Choose the profile and the limits where that grant is made"
            )
            raise AuthctlError("unreachable", message, "authctl run -p P --budget N -- TOOL")
        return {
            "token": token,
            "base_url": url.rstrip("/"),
            "profile": payer,
            "socket": None,
            "api_url": api.BASE_URL,
            "any_path": True,  # the proxy says so if it is not
            "lock": None,
        }


def grant_url(token: str) -> str:
    """Return the address that goes with a grant in this process's variables."""
    return os.environ.get(GRANT_URL if token == os.getenv(GRANT) else "ANTHROPIC_BASE_URL", "")


def _hold(granted: Granted) -> bool:
    """Keep the grant alive until this process ends. False if it has ended already."""
    if (path := granted["lock"]) and path not in _locked:
        try:
            # A byte for each process. The file stays open, since closing it would drop the lock.
            fcntl.lockf(os.open(path, os.O_WRONLY), fcntl.LOCK_EX, 1, os.getpid())
        except OSError:
            return False
        _locked.add(path)
    return True
