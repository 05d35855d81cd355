"""A profile's `reveal` setting: whether its secret may be shown to a program.

A stricter setting is in force at once, and is remembered until `authctl trust` approves a looser
one. The memory is a file of its own, since some kinds work while the store is locked.
"""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from authctl.errors import AuthctlError
from authctld.base.notes import Note
from authctld.config.file import ConfigFile
from authctld.config.schema import CEILINGS, Config, Profile

FILE = "reveal.json"
LEVELS = ("always", "ask", "never")  # from loose to strict


class _Pin(NamedTuple):
    level: str
    source: str | None  # a hash of where the secret comes from; None if it is stored by name


class RevealLevels:
    """`source_of` names where a profile's secret comes from, or gives None for a stored one."""

    def __init__(
        self, config: ConfigFile, folder: Path, source_of: Callable[[Profile], str | None]
    ) -> None:
        self._config, self._note, self._source_of = config, Note(folder / FILE), source_of
        self._pins: dict[str, _Pin] = {}  # they outlast a profile's removal
        self._saved: dict[str, _Pin] | None = None  # None until the file has been read
        self._problem: AuthctlError | None = None
        self._followed: Config | None = None
        self._free: set[str] = set()
        config.events.on("config", self._follow)
        self._follow()

    def is_free(self, name: str) -> bool:
        """Whether anyone may be shown the secret. This is on every look-up's path."""
        config = self._config
        return name in self._free and config.current is self._followed and not config.may_restrict

    def level(self, name: str) -> str:
        """Return the setting in force. A token is as restricted as the login that obtained it."""
        if self._config.current is not self._followed:
            self._follow()
        return self._own_level(self._strictest(name))

    def check(self, name: str) -> None:
        """Raise if nobody may be shown the secret."""
        if self._saved is None:
            self._follow()
        if self._saved is None and self._problem:
            raise self._problem.with_traceback(None)
        if self._config.may_restrict and (problem := self._config.problem):
            message = "no secret is shown while a config that sets reveal has an error"
            raise AuthctlError("not_revealed", f"{message}: {problem.message}", problem.fix)
        if self.level(name) == "never":
            holder = self._strictest(name)
            whose = "it has" if holder == name else f"it gets its identity from {holder}, which has"
            message = f'{name} serves only the proxy, since {whose} reveal = "never"'
            if self.loosened(holder):
                message += f" until `authctl trust {holder}` approves the config's looser setting"
            raise AuthctlError("not_revealed", message, f"authctl run -p {name} -- TOOL")

    def limit(self, name: str, grant: str = "") -> str:
        """Name the limit that holds a look-up back, unless the user has set `reveal` anyway."""
        if (profile := self._config.current.profiles.get(name)) is None or profile.reveal_is_set:
            return ""
        for key in CEILINGS:
            if getattr(profile, key) is not None:
                return f"{name} has a {key}"
        return grant and f"this program is in the grant of {grant}, and that has a limit"

    def loosened(self, name: str) -> str | None:
        """Return the config's looser setting, if one is waiting for `approve`."""
        profile = self._config.current.profiles.get(name) if self._config.ever_good else None
        return profile.reveal if profile and profile.reveal != self._own_level(name) else None

    def approve(self, name: str) -> None:
        before = self._pins.copy()
        self._pins[name] = before[name]._replace(level=self._config.current.profiles[name].reveal)
        self._follow()
        if self._problem:
            problem, self._pins = self._problem, before
            self._follow()
            raise problem

    def problems(self) -> list[AuthctlError]:
        """Return what `status` must say: a note that fails, and settings that await `trust`."""
        if self._problem:
            self._follow()
        found = [self._problem] if self._problem else []
        for name in filter(self.loosened, self._config.current.profiles):
            message = (
                f'{name} keeps reveal = "{self._own_level(name)}", which it or a profile with the '
                f'same source had. The config\'s "{self.loosened(name)}" needs your approval'
            )
            found.append(AuthctlError("needs_approval", message, f"authctl trust {name}"))
        return found

    def _own_level(self, name: str) -> str:
        return self._pins[name].level if name in self._pins else "always"

    def _strictest(self, name: str) -> str:
        profile = self._config.current.profiles.get(name)
        others = profile.depends_on if profile else ()
        names = [name, *map(self._strictest, others)]
        return max(names, key=lambda each: LEVELS.index(self._own_level(each)))

    def _follow(self) -> None:
        self._problem, self._followed = None, self._config.current
        if self._saved is None:
            self._load()
        profiles, pins = self._config.current.profiles, self._pins
        sources = {name: self._source_of(profile) for name, profile in profiles.items()}
        earlier = list(pins.values())
        wanted = [_Pin(profile.reveal, sources[name]) for name, profile in profiles.items()]
        for name, profile in profiles.items():
            source, levels = sources[name], [profile.reveal, self._own_level(name)]
            # A renamed or copied table gives the same secret. Once pinned, it is its own matter.
            if source and (name not in pins or pins[name].source != source):
                levels += [pin.level for pin in (*earlier, *wanted) if pin.source == source]
            if (level := max(levels, key=LEVELS.index)) != "always" or name in pins:
                pins[name] = _Pin(level, source)
        self._free = set()
        if self._saved is not None:
            self._free = {name for name in profiles if self.level(name) == "always"}
            self._free -= {name for name in profiles if self.limit(name)}
            if pins != self._saved:
                self._save()

    def _load(self) -> None:
        try:
            content = self._note.read() or {"profiles": {}}
            saved = {name: _Pin(**pin) for name, pin in content["profiles"].items()}
            strictness = {name: LEVELS.index(pin.level) for name, pin in saved.items()}
        except (AuthctlError, KeyError, TypeError, ValueError, AttributeError) as error:
            fix: str | None = shlex.join(["rm", str(self._note.path)])
            why = "it is damaged"
            if isinstance(error, AuthctlError):
                why, fix = error.message, error.fix if error.code == "newer_format" else fix
            message = f"no secret is shown, since {self._note.path} says which may be, and {why}"
            self._problem = AuthctlError("not_revealed", message, fix)
            return
        self._saved = saved
        for name, pin in saved.items():
            if strictness[name] >= LEVELS.index(self._own_level(name)):
                self._pins[name] = pin

    def _save(self) -> None:
        """Write the note. It blocks, but only after a change, which nothing may overtake."""
        try:
            pins = {name: pin._asdict() for name, pin in self._pins.items()}
            self._note.write({"profiles": pins})
            self._saved = self._pins.copy()
        except AuthctlError as error:
            self._problem = error.about("a change to reveal is not saved")
