"""A profile's `reveal` setting: whether its secret may be shown to a program.

A stricter setting is in force at once, and is remembered until `authctl trust` approves a looser
one. The memory is a file of its own, since some kinds work while the store is locked.
"""

import json
import shlex
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote

import trio

from authctl.common.places import edit_command
from authctl.common.text import printable
from authctl.errors import AuthctlError
from authctld.base.files import parse_object, read_text, write_atomic
from authctld.base.peer import Peer, Process, describe, is_running, terminal_of
from authctld.base.secret import Secret
from authctld.base.tasks import alongside
from authctld.config.schema import Profile
from authctld.credentials.profiles import Profiles

FILE, VERSION = "reveal.json", 1
LEVELS = ("always", "ask", "never")  # from loose to strict
YES_LASTS, NO_LASTS = 900.0, 5.0  # seconds; a no stops a retry from asking again at once
TIME_TO_ANSWER = 60.0
# They say how a credential is used, not which one it is.
_INCIDENTAL = ("bearer", "client_id", "lifetime", "model_ids", "refresh", "region", "timeout")


class _Pin(NamedTuple):
    level: str
    source: str | None  # a hash of where the secret comes from; None if it is stored by name


class RevealRules:
    def __init__(self, profiles: Profiles) -> None:
        self._profiles, self._clock = profiles, profiles.clock
        self._path = profiles.store.path.with_name(FILE)
        self._pins: dict[str, _Pin] = {}  # they outlast a profile's removal
        self._saved: dict[str, _Pin] | None = None  # None until the file has been read
        self._problem: AuthctlError | None = None
        self._answers: dict[tuple[object, ...], tuple[bool, float]] = {}  # and when each lapses
        self._screens: defaultdict[str | None, trio.Lock] = defaultdict(trio.Lock)
        self.unrestricted: set[str] = set()  # these need no `permit`
        profiles.config.on_change.insert(0, self._follow)
        profiles.store.on_change.append(self._answers.clear)
        profiles.on_edit.append(self._forget_answers)
        self._follow()

    def level(self, name: str) -> str:
        """The setting in force. A token is as restricted as the login that obtained it."""
        return self._own_level(self._strictest(name))

    def check(self, name: str) -> None:
        """Raise if nobody may be shown the secret."""
        if self._saved is None:
            self._follow()
        if self._saved is None and self._problem:
            raise self._problem.with_traceback(None)
        if self.level(name) == "never":
            holder = self._strictest(name)
            whose = "it has" if holder == name else f"it gets its identity from {holder}, which has"
            message = f'{name} serves only the proxy, since {whose} reveal = "never"'
            if self._is_pending(holder):
                message += f" until `authctl trust {holder}` approves the config's looser setting"
            raise AuthctlError("not_revealed", message, f"authctl run -p {name} -- TOOL")

    async def permit(self, name: str, peer: Peer, how: str) -> bool:
        """Raise unless `peer` may have the secret. Returns whether the user had to be waited for.

        `how` is the command: headers, token, export or share.
        """
        self.check(name)
        if self.level(name) == "always":
            return False
        caller = describe(peer.pid)
        if caller.started is None or caller.started != peer.process.started:
            raise _refused(name, "the daemon cannot see the process that asks, as in a container")
        # A yes to one look-up is no yes to a copy of the whole login.
        key = (name, caller.pid, caller.started, caller.exe, how in ("headers", "token") or how)
        if must_wait := self._answer(key) is None:
            await self._ask(key, name, caller, how)
            self.check(name)
        if not self._answer(key):
            raise _refused(name, "the answer was no")
        return must_wait

    def loosened(self, name: str) -> str | None:
        """The config's setting, if it is waiting for `approve`."""
        return self._profiles.all[name].reveal if self._is_pending(name) else None

    def approve(self, name: str) -> None:
        before = self._pins.copy()
        self._pins[name] = before[name]._replace(level=self._profiles.get(name).reveal)
        self._follow()
        if self._problem:
            problem, self._pins = self._problem, before
            self._follow()
            raise problem

    def problems(self) -> list[AuthctlError]:
        """For `status`."""
        if self._problem:
            self._follow()
        found = [self._problem] if self._problem else []
        for name in filter(self._is_pending, self._profiles.all):
            message = (
                f'{name} keeps reveal = "{self._own_level(name)}", which it or a profile with the '
                f'same source had. The config\'s "{self.loosened(name)}" needs your approval'
            )
            found.append(AuthctlError("needs_approval", message, f"authctl trust {name}"))
        return found

    def _own_level(self, name: str) -> str:
        return self._pins[name].level if name in self._pins else "always"

    def _strictest(self, name: str) -> str:
        others = self._profiles.all[name].depends_on if name in self._profiles.all else ()
        names = [name, *map(self._strictest, others)]
        return max(names, key=lambda each: LEVELS.index(self._own_level(each)))

    def _is_pending(self, name: str) -> bool:
        profile = self._profiles.all.get(name)
        is_known = profile and self._profiles.config.ever_good
        return bool(profile and is_known and profile.reveal != self._own_level(name))

    def _follow(self) -> None:
        self._problem = None
        if self._saved is None:
            self._load()
        profiles, pins = self._profiles.all, self._pins
        sources = {name: self._source(profile) for name, profile in profiles.items()}
        earlier = list(pins.values())
        wanted = [_Pin(profile.reveal, sources[name]) for name, profile in profiles.items()]
        for name, profile in profiles.items():
            source, levels = sources[name], [profile.reveal, self._own_level(name)]
            # A renamed or copied table gives the same secret. Once pinned, it is its own matter.
            if source and (name not in pins or pins[name].source != source):
                levels += [pin.level for pin in (*earlier, *wanted) if pin.source == source]
            if (level := max(levels, key=LEVELS.index)) != "always" or name in pins:
                pins[name] = _Pin(level, source)
        self.unrestricted = set()
        if self._saved is not None:
            self.unrestricted = {name for name in profiles if self.level(name) == "always"}
            if pins != self._saved:
                self._save()

    def _source(self, profile: Profile) -> str | None:
        kind = self._profiles.kind(profile)
        facts = {**profile.options, **kind.describe().details}
        in_config = {key: v.fingerprint() for key, v in facts.items() if isinstance(v, Secret)}
        needs_stored = kind.spec.prompt and not kind.spec.secret_is_optional
        if facts.get("stored_secret") or (needs_stored and "key" not in in_config):
            return None
        facts = {key: value for key, value in (facts | in_config).items() if key not in _INCIDENTAL}
        return Secret(json.dumps([profile.kind, facts], sort_keys=True, default=str)).fingerprint()

    def _load(self) -> None:
        fix = shlex.join(["rm", str(self._path)])
        try:
            text = read_text(self._path)
            content = parse_object(_encoded({}) if text is None else text)
            if content["version"] > VERSION:
                fix = "pip install --upgrade authctl"
                raise AuthctlError("newer_format", "it is from a newer authctl")
            saved = {name: _Pin(**pin) for name, pin in content["profiles"].items()}
            strictness = {name: LEVELS.index(pin.level) for name, pin in saved.items()}
        except (AuthctlError, KeyError, TypeError, ValueError, AttributeError) as error:
            why = error.message if isinstance(error, AuthctlError) else "it is damaged"
            message = f"no secret is shown, since {self._path} says which may be, and {why}"
            self._problem = AuthctlError("not_revealed", message, fix)
            return
        self._saved = saved
        for name, pin in saved.items():
            if strictness[name] >= LEVELS.index(self._own_level(name)):
                self._pins[name] = pin

    def _save(self) -> None:
        """It blocks, but only when a setting has changed, and then nothing may overtake it."""
        try:
            write_atomic(self._path, _encoded(self._pins))
            self._saved = self._pins.copy()
        except OSError as error:
            message = f"a change to reveal is not saved: cannot write {self._path}"
            self._problem = AuthctlError(
                "not_saved", f"{message} ({error.strerror})", "authctl doctor"
            )

    def _answer(self, key: tuple[object, ...]) -> bool | None:
        answer, until = self._answers.get(key, (None, 0.0))
        return answer if self._clock().steady < until else None

    def _forget_answers(self, names: Iterable[str]) -> None:
        """A yes was for the secret that the profile had then."""
        edited, now = set(names), self._clock().steady
        for key, (_, until) in list(self._answers.items()):
            if key[0] in edited or until < now:
                del self._answers[key]

    async def _ask(self, key: tuple[object, ...], name: str, caller: Process, how: str) -> None:
        from authctld.base import pinentry

        config, terminal = self._profiles.config, terminal_of(caller)

        def is_waiting() -> bool:
            # After Ctrl-Z, keys that are meant for the shell could answer the question.
            return terminal_of(caller) == terminal if terminal else is_running(caller)

        async def stop_when_gone() -> None:
            while is_waiting():  # noqa: ASYNC110 (it is not our child)
                await trio.sleep(0.1)
            waiting.cancel()

        try:
            with trio.move_on_after(TIME_TO_ANSWER) as waiting:
                async with alongside(stop_when_gone), self._screens[terminal]:
                    if self._answer(key) is None:  # or another of its threads has just asked
                        question, program = _question(name, caller, how), config.current.pinentry
                        yes = await pinentry.confirm(program, question, caller, terminal)
                        self._forget_answers(())
                        lasts = YES_LASTS if yes else NO_LASTS
                        self._answers[key] = yes, self._clock().steady + lasts
        except pinentry.NoScreen as error:
            raise _refused(name, f"nobody can be asked: {error}") from None
        except pinentry.CannotAsk as error:
            why = f"nobody can be asked: {error}. Install a pinentry, or name one in the config"
            raise _refused(name, why, edit_command(config.path)) from None
        if waiting.cancelled_caught and not is_waiting():
            raise _refused(name, "this program left the foreground before an answer came")
        if waiting.cancelled_caught:
            raise _refused(name, f"no answer came in {TIME_TO_ANSWER:.0f} s")


def _encoded(pins: dict[str, _Pin]) -> bytes:
    content = {"version": VERSION, "profiles": {name: pin._asdict() for name, pin in pins.items()}}
    return json.dumps(content).encode()


def _refused(name: str, why: str, fix: str | None = None) -> AuthctlError:
    message = f'{name} has reveal = "ask", and {why}'
    return AuthctlError("not_revealed", message, fix or f"authctl run -p {name} -- TOOL")


def _question(name: str, caller: Process, how: str) -> str:
    lines = [
        f"Show the secret of the profile {name} ({how})?",
        "",
        f"Program: {_label(caller.program, 60)} (pid {caller.pid})",
        f"Started by: {_label(', '.join(caller.parents), 100)}",
        f"Folder: {_label(caller.cwd, 400)}",
    ]
    return "\n".join(lines)


def _label(text: str | None, room: int) -> str:
    """On one line, and in `room` bytes of pinentry's protocol. The end of a path says the most."""
    text = whole = printable(text or "unknown")
    while len(quote(text, safe="/ ")) > room:
        text = text[max(len(text) // 10, 1) :]
    return text if text == whole else f"...{text}"
