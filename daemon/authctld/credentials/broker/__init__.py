"""The one way to a credential: `obtain`, `report` and `status`. Its modules are private."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping
from operator import attrgetter
from typing import Literal, NamedTuple

import trio

from authctl.errors import AuthctlError
from authctld.accounts.outcome import Outcome
from authctld.base.events import Change
from authctld.base.peer import NOBODY, Peer
from authctld.base.watch import Watcher
from authctld.config.schema import Profile
from authctld.credentials.broker import state as rules
from authctld.credentials.broker.renewer import Renewer
from authctld.credentials.broker.state import Configured, Reason, State
from authctld.credentials.broker.status import Status, describe
from authctld.credentials.kinds.kind import Credential, Description
from authctld.credentials.naming import naming
from authctld.credentials.profiles import Profiles
from authctld.credentials.release import Way

__all__ = ["Broker", "Caller", "Outcome", "Status"]

_LOAD_PATIENCE = 2.0
# What a credential is made from. An edit to a profile's other settings holds up nobody.
_credential_settings = attrgetter("kind", "base_url", "headers", "params", "options", "unset")
_news = attrgetter("loaded", "attempts", "rejected")  # the parts of a state that others follow


class Caller(NamedTuple):
    """Who asks for a credential, and what the API has already told it."""

    # socket: is shown the secret, if `reveal` allows, and picks the address itself.
    # proxy: sends it on for a tool.
    # check, refresh: the daemon, about this very profile, so no fallback is used.
    role: Literal["socket", "proxy", "check", "refresh"]
    # The generations that drew a 401 or a 429 during this request, with that status.
    refused: Mapping[str, int] = {}
    # The request's model or path under a profile's policy. Asked only during a cooldown.
    model: Callable[[Profile], Awaitable[str | None]] | None = None
    can_repeat: bool = True  # or a 401 would end the request
    peer: Peer = NOBODY  # on the socket
    command: Way = "headers"  # or token; the user is told which
    grant: str = ""  # the grant that `peer` is in, if that has a limit
    fallback: bool = True  # False for a request that only this profile's account can answer


class Broker:
    def __init__(self, profiles: Profiles, watcher: Watcher, changed: Callable[[], None]) -> None:
        """`changed` is called when `status` may have news."""
        self._profiles, self._watcher, self._changed = profiles, watcher, changed
        self._clock, self._gate = profiles.clock, profiles.gate
        self._renewers: dict[str, Renewer] = {}
        self._network = profiles.config.current.network
        profiles.config.events.subscribe(self._follow)
        self._follow_config()

    async def obtain(self, profile: str, caller: Caller) -> Credential:
        """Return the credential of `profile`, or of the first usable one in its `fallback` list."""
        first = self._renewer(profile)
        if caller.role in ("check", "refresh"):
            with naming(profile):
                if caller.role == "refresh":
                    return await first.renew("requested")
                return await first.get(caller.refused)
        is_free = caller.role == "proxy" or self._gate.levels.is_free(profile)
        if is_free and not caller.refused and (ready := self.at_hand(profile)):
            return ready
        try:
            return await self._allowed(first, caller)
        except AuthctlError as error:
            if error.code == "not_revealed":  # a no must not move the bill to a fallback
                raise
            problem = error
        others = first.profile.fallback if caller.fallback else ()
        for other in filter(None, map(self._renewers.get, others)):
            with contextlib.suppress(AuthctlError):
                await other.loaded()
                if _may_replace(first.state.about, other.state.about, caller):
                    credential = await self._allowed(other, caller)
                    # Some kinds learn only from the secret that it is a subscription's.
                    if _may_replace(first.state.about, credential.about, caller):
                        return credential
        if problem.code == "cooling_down" and caller.role == "socket":
            return await self._allowed(first, caller, even_if_cooling=True)
        if not caller.can_repeat and not caller.refused and first.state.rejected:
            return await self._allowed(first, caller._replace(can_repeat=True))
        raise problem

    def at_hand(self, profile: str) -> Credential | None:
        """Return the credential if all is well with it, with no wait and no fallback."""
        renewer, now = self._renewers.get(profile), self._clock()
        ready = renewer and rules.at_hand(renewer.state, now)
        return ready if ready and ready.base_url and not ready.standing.is_cooling(now) else None

    def held(self) -> list[Credential]:
        """Return every credential that is in memory, whether or not it works."""
        return [each for r in self._renewers.values() if (each := r.state.credential)]

    def report(self, generation: str, outcome: Outcome) -> None:
        """Hear how the API answered. News of a credential that is gone is ignored."""
        if renewer := self._renewers.get(generation.rsplit(".", 2)[0]):
            renewer.hear(generation, outcome)

    async def status(self, *names: str) -> dict[str, Status]:
        """Describe these profiles, or all."""
        renewers = list(map(self._renewer, names or self._renewers))
        with trio.move_on_after(_LOAD_PATIENCE):
            for renewer in renewers:
                with contextlib.suppress(AuthctlError):  # it has just been removed
                    await renewer.loaded()
        now = self._clock()
        return {r.state.name: describe(r, self._fallbacks(r), now) for r in renewers}

    def _renewer(self, name: str) -> Renewer:
        return self._renewers.get(name) or self._renewers[self._profiles.get(name).name]

    def _fallbacks(self, first: Renewer) -> list[str]:
        others = filter(None, map(self._renewers.get, first.profile.fallback))
        about, proxy = first.state.about, Caller("proxy")
        return [o.state.name for o in others if _may_replace(about, o.state.about, proxy)]

    async def _allowed(
        self, renewer: Renewer, caller: Caller, *, even_if_cooling: bool = False
    ) -> Credential:
        """Return a usable credential, once the user has agreed if it is to be shown."""
        name, is_shown, gate = renewer.state.name, caller.role == "socket", self._gate
        own = {g: status for g, status in caller.refused.items() if g.startswith(renewer.state.tag)}
        if is_shown:
            gate.levels.check(name)  # nothing is renewed in vain
        while True:  # while the user is thinking, it may expire or be locked away
            with naming(name):
                await renewer.loaded()
                if not even_if_cooling:
                    await self._check_not_cooling(renewer, caller, 429 in own.values())
                credential = await _usable(renewer, caller, [g for g in own if own[g] == 401])
            if not (is_shown and await gate.ask(name, caller.command, caller.peer, caller.grant)):
                return credential

    async def _check_not_cooling(self, renewer: Renewer, caller: Caller, limited: bool) -> None:
        if renewer.standing.is_cooling(self._clock()):
            pool = await caller.model(renewer.profile) if caller.model else None
            # A try must not cost a request the answer that a fallback would have given it.
            may_try = caller.role == "proxy" and (caller.can_repeat or not renewer.profile.fallback)
            if problem := renewer.standing.held(pool, self._clock(), may_try=may_try):
                raise problem
        if limited:  # however short the wait, one request does not go round in circles
            raise AuthctlError("cooling_down", "the API is rate limiting it (429)", None, 0.0)

    async def _borrow(self, reason: Reason, name: str, spent: str | None) -> Credential:
        lender = self._renewer(name)
        with naming(name):
            return await (lender.renew(reason, spent) if spent else lender.get())

    def _follow(self, change: Change) -> None:
        if change.what == "config":
            self._follow_config()
        names = list(self._renewers) if change.what == "store" else change.profiles
        for renewer in filter(None, map(self._renewers.get, names)):
            if change.what == "tokens":
                renewer.apply("changed")
            else:
                renewer.edit()

    def _follow_config(self) -> None:
        config = self._profiles.config.current
        network_changed, self._network = config.network != self._network, config.network
        for name in self._renewers.keys() - config.profiles.keys():
            self._renewers.pop(name).retire()
        for name, profile in config.profiles.items():
            if (renewer := self._renewers.get(name)) is None:
                renewer = Renewer(profile, self._profiles, self._watcher, self._borrow, self._note)
                self._renewers[name] = renewer
                self._profiles.nursery.start_soon(renewer.run)
            old, renewer.profile = renewer.profile, profile
            if _credential_settings(old) != _credential_settings(profile) or (
                network_changed and renewer.state.failure
            ):
                renewer.edit()
            renewer.apply(Configured(config.allow_subscription, name == config.default_profile))
        # The watcher must see a file that we have just made, or it could miss its deletion.
        self._watcher.check()
        self._changed()

    def _note(self, before: State, state: State) -> None:
        if _news(before) == _news(state):
            return
        if (before.problem or before.failure) and not (state.problem or state.failure):
            for other in self._renewers.values():
                if other.state.failure and state.name in other.profile.depends_on:
                    other.edit()  # its failure was this one's
        self._changed()


async def _usable(renewer: Renewer, caller: Caller, rejected: list[str]) -> Credential:
    """Return a credential that goes to an API, and is none of the generations that drew a 401."""
    state = renewer.state
    if len(rejected) > 1:
        message = "the API refused this login (401), on a second try"
        raise AuthctlError("rejected", message, state.about.fix)
    # A key that drew a 401 gets another chance, but only from a caller who can spare one.
    if state.rejected and state.credential and (caller.refused or not caller.can_repeat):
        rejected.append(state.credential.generation)
    if (credential := await renewer.get(rejected)).base_url is None:
        message = "this token is from another issuer, so it goes to no API"
        advice = "Give the profile a base_url, or name it as another profile's identity_profile"
        raise AuthctlError("no_api", f"{message}. {advice}")
    return credential


def _may_replace(first: Description, other: Description, caller: Caller) -> bool:
    if first.subscription and other.subscription:
        return False  # that would be a way around a subscription's limits
    if caller.role == "proxy":
        return True
    looks = [(about.origins.get("base_url"), about.header) for about in (first, other)]
    return first.base_url is not None and looks[0] == looks[1]
