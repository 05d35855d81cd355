"""What an operation is given: the daemon's parts, and who is calling."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import trio

from authctl.common.messages import Problem, Selection
from authctl.common.messages.lookup import LookUp, ProfileStatus
from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.peer import Peer
from authctld.config.file import ConfigFile
from authctld.config.schema import Config
from authctld.credentials import Credentials, Shown
from authctld.grants import loosening
from authctld.grants.grant import Grant
from authctld.grants.payer import Choice
from authctld.proxy.service import Proxy
from authctld.usage.admission import Admission

if TYPE_CHECKING:
    from authctld.usage.bill import Bill

Subject = tuple[str | None, str | None, str | None]  # a profile, and a grant's id and tool


@dataclass
class Parts:
    config: ConfigFile
    credentials: Credentials
    admission: Admission
    log: ActivityLog
    proxy: Proxy
    nursery: trio.Nursery
    socket_path: str
    stopping: trio.Event  # setting it ends the daemon

    @cached_property
    def bill(self) -> "Bill":
        """Start the bill across machines, which most daemons never load."""
        from authctld.usage.bill import Bill

        self.nursery.start_soon((bill := Bill(self.credentials, self.admission)).run)
        return bill


class LookedUp(NamedTuple):
    """A look-up's answer, and all that it depended on."""

    fields: LookUp
    config: Config
    choice: Choice
    cwd: str | None  # if a binding could count
    stamp: object  # of the folder that was at that path
    shown: Shown


@dataclass(repr=False, slots=True)
class Request:
    parts: Parts
    peer: Peer
    # What the log's rows are about. With None, it is the profile in the field `name`.
    subjects: list[Subject] | None = None
    looked_up: LookedUp | None = None

    @property
    def credentials(self) -> Credentials:
        return self.parts.credentials

    async def choice(self, fields: Selection, *, remember: bool = True) -> Choice:
        """Return the profile that a request's fields select, and log the request under it."""
        self.subjects = []
        choice = await self.parts.proxy.grants.payers.choose(self.peer, fields, remember=remember)
        self.subjects = [(choice.profile, None, None)]
        return choice

    def log_as(self, *grants: Grant) -> None:
        self.subjects = [(grant.profile, grant.id, grant.terms.tool) for grant in grants]

    def check_settings(self, name: str, settings: Mapping[str, object]) -> None:
        """Raise if these keys of a profile would loosen a limit on the caller's run."""
        config, runs = self.parts.config, self.parts.proxy.grants.runs_around(self.peer)
        if runs and name in config.current.profiles:
            keys = settings.keys() & loosening.KEYS
            new = config.preview({("profiles", name, key): settings[key] for key in keys})
            loosening.check_profiles(runs, config.current, new)

    async def row(self, name: str) -> ProfileStatus:
        return (await self.credentials.status(name))[name].row


def as_problem(error: AuthctlError) -> Problem:
    return {"code": error.code, "message": error.message, "fix": error.fix}
