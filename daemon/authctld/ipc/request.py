"""What an operation is given: the daemon's parts, and who is calling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import trio

from authctl.common.messages import Problem
from authctl.common.messages.lookup import ProfileStatus
from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.peer import Peer
from authctld.config.file import ConfigFile
from authctld.credentials.broker import Broker
from authctld.credentials.kinds.kind import Credential
from authctld.credentials.profiles import Choice, Profiles
from authctld.credentials.profiles.reveal import RevealRules
from authctld.credentials.store.store import Store
from authctld.proxy.service import Proxy
from authctld.usage.admission import Traffic

if TYPE_CHECKING:
    from authctld.credentials.oauth.login import Login


@dataclass
class Parts:
    config: ConfigFile
    store: Store
    profiles: Profiles
    reveal: RevealRules
    broker: Broker
    traffic: Traffic
    log: ActivityLog
    proxy: Proxy
    nursery: trio.Nursery
    socket_path: str
    stop: Callable[[], None]
    logins: "dict[str, Login]" = field(default_factory=dict)  # by profile

    async def unsaved(self) -> list[AuthctlError]:
        """After one more try to save it, what a stop would lose."""
        await self.store.flush()
        logins = [status.unsaved for status in (await self.broker.status()).values()]
        store = self.store.unsaved
        if store and (names := sorted(self.store.unsaved_keys & self.profiles.all.keys())):
            store = AuthctlError("not_saved", f"{store.message} ({', '.join(names)})", store.fix)
        return [each for each in (store, *logins) if each]


@dataclass(repr=False, slots=True)
class Request:
    parts: Parts
    peer: Peer
    chosen: str | None = None  # the profile that `choice` gave, for the log
    # Set by a look-up whose profile only the config decides, so that its reply can be kept.
    repeatable: Credential | None = None

    async def choice(self, profile: str | None, cwd: str | None) -> Choice:
        """The profile that the fields `profile` and `cwd` select."""
        choice = await self.parts.profiles.select(profile, cwd)
        self.chosen = choice.profile
        return choice

    async def row(self, name: str) -> ProfileStatus:
        return (await self.parts.broker.status(name))[name].row


def as_problem(error: AuthctlError) -> Problem:
    return {"code": error.code, "message": error.message, "fix": error.fix}
