"""The built-in `env` profile: the variables of a daemon that was started by hand.

They are read as `import` reads a shell's, and the kind that they select does the rest.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from authctl.common.variables import KEY_KINDS, Candidate, in_variables
from authctl.errors import AuthctlError
from authctld.base import urls
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.config.schema import Profile
from authctld.credentials.kinds.kind import Context, Credential, Description, Kind, Renewal, Spec
from authctld.credentials.kinds.records import StoredSecret

_FIX = "authctl import"


class Env(Kind):
    spec = Spec(auto_rank=5)

    def __init__(self, profile: Profile, context: Context) -> None:
        super().__init__(profile, context)
        message = "the daemon's environment holds no key, and your shell's is not used"
        found = [
            *in_variables(os.environ, "its environment"),
            AuthctlError("missing", message, _FIX),
        ]
        try:
            self._chosen = self._kind_of(found[0]) if isinstance(found[0], Candidate) else found[0]
        except AuthctlError as error:
            self._chosen = error

    def describe(self) -> Description:
        return self._with_fix(self._chosen.describe() if isinstance(self._chosen, Kind) else None)

    async def load(self) -> Credential | None:
        if isinstance(self._chosen, AuthctlError):
            raise self._chosen
        found = await self._chosen.load()
        return found and replace(found, about=self._with_fix(found.about))

    async def renew(self, renewal: Renewal) -> Credential:
        assert isinstance(self._chosen, Kind)
        return await self._chosen.renew(renewal)

    def watched(self) -> list[Path]:
        return self._chosen.watched() if isinstance(self._chosen, Kind) else []

    def _with_fix(self, about: Description | None) -> Description:
        about = about or super().describe()
        return about if about.renews else about._replace(fix=_FIX)

    def _kind_of(self, found: Candidate) -> Kind:
        from authctld.credentials.kinds.table import KINDS  # which names this kind too

        kind, profile = KINDS[found.kind], self.profile
        checks = {**kind.spec.keys.fields, "base_url": urls.base_url}
        options = {
            key: _checked(checks[key], value, _variable(found.kind, key, value))
            for key, value in found.settings.items()
            if value is not None
        }
        secret: StoredSecret | None = {"secret": Secret(found.secret)} if found.secret else None
        if found.secret and found.kind not in KEY_KINDS:
            secret, implied = kind.accept(profile.name, found.secret, self.context.clock())
            options |= {key: value for key, value in implied.items() if value}
        base_url = options.pop("base_url", None)
        profile = replace(profile, base_url=profile.base_url or base_url, options=options)
        return kind(profile, replace(self.context, unstored=secret))


def _variable(kind: str, key: str, value: object) -> str:
    """Name the variable that a setting came from."""
    names = (n for n, v in os.environ.items() if n.endswith(key.upper()) and v.strip() == value)
    return " and ".join(names) or f"the variable that gives {kind} its {key}"


def _checked(check: fields.Check | fields.Table | fields.Each, value: Any, what: str) -> Any:
    if isinstance(check, fields.Each):
        return {check.key(key): _checked(check.value, item, what) for key, item in value.items()}
    assert callable(check)
    try:
        return check(value)
    except ValueError as error:
        raise AuthctlError("missing", f"{what} {error}") from None
