"""The built-in `env` profile: the variables of a daemon that was started by hand.

They are read as `import` reads a shell's, and the kind that they select does the rest.
"""

import os
from dataclasses import replace
from typing import Any

from authctl.common.variables import KEY_KINDS, Candidate, in_variables
from authctl.errors import AuthctlError
from authctld.base import urls
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.config.schema import Profile
from authctld.credentials.kinds.kind import Context, Kind, Spec
from authctld.credentials.kinds.records import StoredSecret


class Env(Kind):
    """It serves the profile only if the variables select no kind, and then says why."""

    spec = Spec(auto_rank=5)
    _problem: AuthctlError | None = None

    @classmethod
    def of(cls, profile: Profile, context: Context) -> Kind:
        env = cls(profile, context)
        try:
            for found in in_variables(os.environ, "its environment"):
                if isinstance(found, AuthctlError):
                    raise found
                return _kind_of(found, profile, context)
        except AuthctlError as error:
            env._problem = error
        return env

    async def load(self) -> None:
        message = "the daemon's environment holds no key, and your shell's is not used"
        raise self._problem or AuthctlError("missing", message, self.describe().fix)


def _kind_of(found: Candidate, profile: Profile, context: Context) -> Kind:
    from authctld.credentials.kinds.table import KINDS  # which names this kind too

    kind = KINDS[found.kind]
    checks = {**kind.spec.keys.fields, "base_url": urls.base_url}
    options = {
        key: _checked(checks[key], value, _variable(found.kind, key, value))
        for key, value in found.settings.items()
        if value is not None
    }
    secret: StoredSecret | None = {"secret": Secret(found.secret)} if found.secret else None
    if found.secret and found.kind not in KEY_KINDS:
        secret, implied = kind.accept(profile.name, found.secret, context.clock())
        options |= {key: value for key, value in implied.items() if value}
    base_url = options.pop("base_url", None)
    chosen = kind(replace(profile, base_url=profile.base_url or base_url, options=options), context)
    chosen.unstored = secret
    return chosen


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
