"""Gather what the payer rule needs to know about a caller, and apply it."""

from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

from authctl.common.messages import Selection
from authctl.errors import AuthctlError
from authctld.base.peer import Peer
from authctld.config.schema import AUTO, Config
from authctld.credentials import Credentials
from authctld.grants import payer
from authctld.grants.bindings import Bindings
from authctld.grants.grant import Grant, digest
from authctld.grants.payer import Choice

if TYPE_CHECKING:
    from authctld.grants.grants import Grants


def _tools_by_project(config: Config) -> dict[str, str]:
    return {path: " ".join(sorted(tools)) for path, tools in config.projects.items()}


class Payers:
    def __init__(self, credentials: Credentials, grants: "Grants", folder: Path) -> None:
        self._credentials, self._config, self._grants = credentials, credentials.config, grants
        self.bindings = Bindings(self._config, folder / "bound-folders.json", attrgetter("folders"))
        # A project's table may name a profile too, which `run` then asks for by name.
        self.projects = Bindings(self._config, folder / "projects.json", _tools_by_project)

    async def choose(self, peer: Peer, fields: Selection, *, remember: bool = True) -> Choice:
        """Return the profile that pays. Without `remember`, `auto` is free to choose anew."""
        name, cwd, token = fields.get("profile"), fields.get("cwd"), fields.get("grant")
        config, doubt = self._config, None
        if config.problem and not config.ever_good:
            raise config.problem.with_traceback(None)  # any guess could bill another account
        if config.problem and payer.may_change_payer(*config.texts):
            doubt = config.problem
        binding = next(self.bindings.covering(cwd), None) if cwd and not name else None
        inside, default = self._inside(peer, token), self._credentials.default
        choice = payer.choose(name, inside, binding, config.current, default, doubt)
        if choice.profile == AUTO:
            chosen = await self._credentials.auto(remember=remember)
            choice = choice._replace(profile=chosen, why="auto", folder=None)
        if choice.why != "requested" and choice.profile not in config.current.profiles:
            role = f"to which {choice.folder} is bound" if choice.folder else "which is the default"
            message = f"there is no profile {choice.profile}, {role}; these exist: "
            fix = "authctl use PROFILE" + " --here" * bool(choice.folder)
            raise AuthctlError("unknown_profile", message + ", ".join(config.current.profiles), fix)
        self._credentials.profile(choice.profile)  # raises if there is none of that name
        return choice

    def _inside(self, peer: Peer, token: str | None) -> Grant | AuthctlError | None:
        """Return the grant that the caller shows, or else that of the run above its process."""
        shown = self._working(digest(token.encode(errors="replace"))) if token else None
        if isinstance(shown, Grant) and shown.encloses:
            return shown
        run = self._grants.leases.run_around(peer)
        return self._working(run) if run else shown

    def _working(self, key: str) -> Grant | AuthctlError:
        try:
            return self._grants.working(key)
        except AuthctlError as error:
            return error
