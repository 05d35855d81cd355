"""A key that a password manager or a vault prints. It is kept in memory only."""

from pathlib import Path

from authctl.errors import AuthctlError
from authctld.base.clock import Expiry
from authctld.config import fields
from authctld.credentials.kinds import program
from authctld.credentials.kinds.kind import Credential, Description, Kind, Renewal, Spec
from authctld.credentials.kinds.program import Program

DEFAULT_LIFETIME = 3600.0
_KEYS = {"command": fields.command, "lifetime": fields.positive, "bearer": fields.flag}


class Command(Kind):
    spec = Spec(fields.Table({**_KEYS, **program.KEYS}, required=("command",)))

    def describe(self) -> Description:
        fix = f"authctl refresh -p {self.profile.name}"
        return super().describe()._replace(fix=fix, renews=True, margin=60.0)

    async def load(self) -> None:
        self._program().find()

    async def renew(self, renewal: Renewal) -> Credential:
        key = await self._program().secret(self.context.config.current.network)
        if (about := self.describe().seeing(key)).subscription:
            about = about._replace(scheme="oauth")
        lifetime = self.profile.options.get("lifetime", DEFAULT_LIFETIME)
        return self._credential(key, Expiry.after(lifetime, self.context.clock()), about)

    def watched(self) -> list[Path]:
        """Return where the program may be installed, if it is missing."""
        try:
            self._program().find()
        except AuthctlError:
            return self._program().places()
        return []

    def _program(self) -> Program:
        return Program(self.profile.options["command"], self.profile.options)
