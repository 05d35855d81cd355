"""The one gate by which a secret leaves. It checks `reveal`, and writes the log row."""

import contextlib
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from authctl.common.messages.log import Event
from authctl.common.places import edit_command
from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.asking import Answers, NoAnswer, NoPinentry
from authctld.base.clock import Clock
from authctld.base.peer import NOBODY, Peer
from authctld.config.file import ConfigFile
from authctld.credentials.reveal import RevealLevels
from authctld.credentials.store.secrets import plain

Way = Literal[
    "headers", "token", "export", "share", "vault", "renewed", "issuer", "claude", "proxy", "key"
]


class _Rule(NamedTuple):
    needs: Literal["the user's leave", "a level below never", "nothing"]
    event: Event
    action: str


# docs/threat-model.md has the same table, with the reasons.
WAYS: dict[Way, _Rule] = {
    "headers": _Rule("the user's leave", "reveal", "headers"),
    "token": _Rule("the user's leave", "reveal", "token"),
    "export": _Rule("the user's leave", "reveal", "store.export"),
    "share": _Rule("the user's leave", "reveal", "fleet.share"),
    # The write that `share` allowed. The vault may have been away, and `reveal` changed since.
    "vault": _Rule("a level below never", "release", "vault"),
    # Holding back a shared login's rotated token would log the other machines out.
    "renewed": _Rule("nothing", "release", "vault"),
    "issuer": _Rule("nothing", "release", "issuer"),
    "claude": _Rule("nothing", "release", "claude-code"),
    "proxy": _Rule("nothing", "release", "network.proxy"),
    "key": _Rule("nothing", "release", "daemon.restart"),
}


class Gate:
    def __init__(
        self, levels: RevealLevels, config: ConfigFile, log: ActivityLog, clock: Clock
    ) -> None:
        self.levels, self._config, self._log = levels, config, log
        self._answers = Answers(clock)
        config.events.subscribe(self._answers.forget)

    def release(
        self, profile: str | None, way: Way, value: Any, peer: Peer = NOBODY, grant: str = ""
    ) -> Any:
        """Return `value` with its secrets as text, or raise if they may not go that way.

        `grant` names the grant that `peer` is in, if that has a limit.
        """
        self.admit(profile, way, peer, grant)
        return plain(value)

    def admit(self, profile: str | None, way: Way, peer: Peer = NOBODY, grant: str = "") -> None:
        """Check and log as `release` does, for a secret that is text already or leaves later."""
        needs, event, action = WAYS[way]
        if profile and needs != "nothing" and (grant or not self.levels.is_free(profile)):
            self._check(profile, way, grant)
            must_ask = needs == "the user's leave" and self.levels.level(profile) == "ask"
            with self._asking(profile):
                if must_ask and not self._answers.get(profile, peer, way):
                    raise NoAnswer("the answer was no")
        if self._log.enabled:
            self._log.repeated(event, profile, None if peer is NOBODY else peer.process, action)

    async def ask(self, profile: str, way: Way, peer: Peer, grant: str = "") -> bool:
        """Get the user's leave ahead of `release`, or raise. Returns whether that took a wait."""
        self._check(profile, way, grant)
        if self.levels.level(profile) == "always":
            return False
        with self._asking(profile):
            if must_wait := self._answers.get(profile, peer, way) is None:
                await self._answers.ask(profile, peer, way, self._config.current.pinentry)
                self._check(profile, way, grant)
            if not self._answers.get(profile, peer, way):
                raise NoAnswer("the answer was no")
        return must_wait

    def _check(self, profile: str, way: Way, grant: str) -> None:
        """Raise if `reveal` forbids it, or if a look-up would go round a limit."""
        self.levels.check(profile)
        # An archive or a vault takes the limits along.
        if way in ("headers", "token") and (limit := self.levels.limit(profile, grant)):
            message = (
                f"{limit}, which cannot bind a program that holds the secret. Use "
                f'`authctl run` or sdk_options(), or set reveal = "always" in [profiles.{profile}]'
            )
            raise AuthctlError("not_revealed", message, edit_command(self._config.path))

    @contextlib.contextmanager
    def _asking(self, profile: str) -> Iterator[None]:
        try:
            yield
        except NoAnswer as error:
            fix = f"authctl run -p {profile} -- TOOL"
            if isinstance(error, NoPinentry):
                fix = edit_command(self._config.path)
            message = f'{profile} has reveal = "ask", and {error}'
            raise AuthctlError("not_revealed", message, fix) from None
