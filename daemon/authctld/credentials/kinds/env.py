"""The built-in `env` profile: the variables of a daemon that was started by hand."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from authctl.common.cloud_variables import Cloud, cloud_in
from authctl.common.shell import credential_in
from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.base import urls
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.config.schema import Profile
from authctld.credentials.kinds.clouds.bedrock import Bedrock
from authctld.credentials.kinds.clouds.foundry import Foundry
from authctld.credentials.kinds.clouds.vertex import Vertex
from authctld.credentials.kinds.kind import (
    Context,
    Credential,
    Description,
    Kind,
    Renewal,
    Spec,
    about_key,
)

_CLOUDS: dict[str, type[Kind]] = {"bedrock": Bedrock, "vertex": Vertex, "foundry": Foundry}
_FIX = "authctl import"


class Env(Kind):
    spec = Spec(auto_rank=5)

    def __init__(self, profile: Profile, context: Context) -> None:
        super().__init__(profile, context)
        self._cloud: Kind | None = None
        self._problem: AuthctlError | None = None
        self._found = credential_in(os.environ)
        try:
            if chosen := cloud_in(os.environ):
                self._cloud = self._as_cloud(chosen)
            elif self._found and self._found.base_url:
                url = _checked(urls.base_url, self._found.base_url, "ANTHROPIC_BASE_URL")
                self.profile = replace(profile, base_url=profile.base_url or url)
        except AuthctlError as error:
            self._problem = error

    def describe(self) -> Description:
        if self._cloud:
            return self._cloud.describe()
        usual, variable = super().describe(), self._found.variable if self._found else "API_KEY"
        return usual._replace(
            fix=_FIX,
            scheme="key" if variable.endswith("API_KEY") else "bearer",
            subscription=variable == "ANTHROPIC_OAUTH_TOKEN",
        )

    async def load(self) -> Credential | None:
        if self._problem:
            raise self._problem
        if self._cloud:
            return await self._cloud.load()
        if self._found is None:
            message = "the daemon's environment holds no key, and your shell's is not used"
            raise AuthctlError("missing", message, _FIX)
        try:
            key = Secret(clean_secret(os.environ[self._found.variable]))
        except AuthctlError as error:
            raise error.about(self._found.variable) from None
        return self._credential(key, None, about_key(self.describe(), key))

    async def renew(self, renewal: Renewal) -> Credential:
        assert self._cloud
        return await self._cloud.renew(renewal)

    def watched(self) -> list[Path]:
        return self._cloud.watched() if self._cloud else []

    def _as_cloud(self, chosen: Cloud) -> Kind:
        kind, profile, context = _CLOUDS[chosen.kind], self.profile, self.context
        checks = {**kind.spec.keys.fields, "base_url": urls.base_url}
        options = {
            key: _checked(checks[key], value, f"the variable that gives {chosen.kind} its {key}")
            for key, value in chosen.settings.items()
            if value is not None
        }
        base_url = options.pop("base_url", None)
        if chosen.secret:
            secret, _ = kind.accept(profile.name, chosen.secret, context.clock())
            context = replace(context, unstored=secret)
        profile = replace(profile, base_url=profile.base_url or base_url, options=options)
        return kind(profile, context)


def _checked(check: fields.Check | fields.Table | fields.Each, value: Any, what: str) -> Any:
    if isinstance(check, fields.Each):
        return {check.key(key): _checked(check.value, item, what) for key, item in value.items()}
    assert callable(check)
    try:
        return check(value)
    except ValueError as error:
        raise AuthctlError("missing", f"{what} {error}") from None
