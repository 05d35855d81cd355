"""A key that a password manager or a vault prints. It is kept in memory only."""

from pathlib import Path

from authctl.errors import AuthctlError
from authctld.base.clock import Expiry
from authctld.config import fields
from authctld.credentials.kinds import program
from authctld.credentials.kinds.kind import (
    SUBSCRIPTION_PREFIX,
    Credential,
    Description,
    Kind,
    Renewal,
    Spec,
)
from authctld.credentials.kinds.program import Program

DEFAULT_LIFETIME = 3600.0
_KEYS = {"command": fields.command, "lifetime": fields.positive, "bearer": fields.flag}


class Command(Kind):
    spec = Spec(fields.Table({**_KEYS, **program.KEYS}, required=("command",)))

    def describe(self) -> Description:
        usual = super().describe()
        return usual._replace(
            fix=f"authctl refresh -p {self.profile.name}",
            scheme="bearer" if self.profile.options.get("bearer") else "key",
            renews=True,
            margin=60.0,
        )

    async def load(self) -> None:
        self._program().find()
        self._check_extras()

    async def renew(self, renewal: Renewal) -> Credential:
        key = await self._program().secret(self.context.config.current.network)
        about = self.describe()
        if key.reveal().startswith(SUBSCRIPTION_PREFIX):
            about = about._replace(subscription=True, scheme="oauth")
        lifetime = self.profile.options.get("lifetime", DEFAULT_LIFETIME)
        return self._credential(key, Expiry.after(lifetime, self.context.clock()), about)

    def watched(self) -> list[Path]:
        """Where a missing program may be installed."""
        try:
            self._program().find()
        except AuthctlError:
            return self._program().places()
        return []

    def _program(self) -> Program:
        return Program.of(self.profile.options, "command")
