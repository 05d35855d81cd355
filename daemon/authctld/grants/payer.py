"""The payer rule, which every way in shares. Pure functions.

The profile that the caller names pays. Otherwise it is that of the run or grant that the caller is
in, then the folder's, then the default. Where the answer is in doubt, the rule refuses. Whoever
pays, the limits of that run or grant bind the caller.
"""

import re
import shlex
from collections.abc import Callable
from typing import Literal, NamedTuple

from authctl.errors import AuthctlError
from authctld.config.schema import AUTO, Config
from authctld.grants.grant import Grant

_ABOUT_THE_CHOICE = re.compile(r"(?i)profile\b|folder|binding|^\W*[~/]")


class Choice(NamedTuple):
    profile: str
    why: str  # requested, grant, folder, default or auto
    folder: str | None = None  # the bound folder that decided
    outer: Grant | None = None  # the run or grant that the caller is in, whose limits also apply


# What suggests that a path in the config is meant for the caller's folder.
SIGNS = {
    "moved": "seems to have moved to {}",
    "name": "is gone, while {} has its name. If that is another folder, delete the old path",
    "worktree": "git has lost track of its worktree {}. `git worktree repair` mends that",
    "lost": "that was lost with the config",
}


class Binding(NamedTuple):
    folder: str  # as the config has it
    profile: str
    doubt: Literal["moved", "name", "worktree", "lost"] | None = None
    place: str = ""  # the caller's folder that the doubt is about

    @property
    def sign(self) -> str:
        return SIGNS[self.doubt].format(self.place) if self.doubt else ""


def choose(
    name: str | None,
    inside: Grant | AuthctlError | None,
    binding: Binding | None,
    config: Config,
    default: Callable[[], str],  # it raises if only the locked store knows
    doubt: AuthctlError | None = None,
) -> Choice:
    """Return who pays.

    `inside` is the caller's grant, or why the one that it shows does not work. `doubt` is the
    error in a config edit that is not in force and may change the folders or the default.
    """
    outer = inside if isinstance(inside, Grant) else None
    if name == "":  # a script's unset variable must not bill the default
        raise AuthctlError("bad_input", "the profile's name is empty")
    if name:
        return Choice(name, "requested", None, outer)
    if isinstance(inside, AuthctlError):
        message = (
            f"this program is in a grant that does not work, so name a profile: {inside.message}"
        )
        raise AuthctlError(inside.code, message, inside.fix)
    if outer and outer.encloses:
        return Choice(outer.profile, "grant", None, outer)
    if doubt:
        raise doubt.about("cannot tell which profile pays, since the last edit is not in force")
    if binding and binding.doubt:
        message = f"{binding.folder} was bound to {binding.profile}, and {binding.sign}"
        profile = binding.profile if binding.profile in config.profiles else "PROFILE"
        fix = f"cd {shlex.quote(binding.place)} && authctl use {profile} --here"
        raise AuthctlError("unbound", f"{message}. Say there which profile pays", fix)
    if binding:
        return Choice(binding.profile, "folder", binding.folder, outer)
    if config.require_binding:
        message = "require_binding is set, so name a profile with -p or bind this folder to one"
        raise AuthctlError("unbound", message, "authctl use PROFILE --here")
    return Choice(default(), "default", None, outer)


def may_change_payer(good: str, broken: str) -> bool:
    """Say whether the edit from one config text to another may touch the default or a binding.

    The broken text cannot be parsed, and the typo may be in the key. So a changed line counts if it
    looks like such a setting, or if its value is a profile's name.
    """
    names = {AUTO, "claude-code", "env", *re.findall(r"profiles\W+([\w.-]+)", good + broken)}
    before, after = ({line.strip() for line in text.splitlines()} for text in (good, broken))
    return any(
        _ABOUT_THE_CHOICE.search(line)
        or line.partition("=")[2].split("#")[0].strip(" \t\"'") in names
        for line in before ^ after
        if not line.startswith("#")
    )
