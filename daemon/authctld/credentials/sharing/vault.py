"""The few calls that we make to HashiCorp Vault or OpenBao, on a KV version 2 engine."""

import contextlib
import os
import shlex
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

import trio

from authctl.common import api
from authctl.common.places import edit_command
from authctl.errors import AuthctlError
from authctld.base.events import Change
from authctld.base.files import parse_object, read_bytes
from authctld.base.instants import parse_instant
from authctld.base.network import Reply, Unreachable
from authctld.base.secret import Secret
from authctld.base.vault_data import Stored
from authctld.config import schema
from authctld.config.file import ConfigFile
from authctld.credentials.kinds import program
from authctld.credentials.store.secrets import typed

TIMEOUT = 5.0
KEPT_VERSIONS = 1  # an older one would keep a key after its logout
TOKEN_FILE = "~/.vault-token"
_RENEW_SOON, _RENEW_LATE = 30.0, 3600.0


class Unavailable(AuthctlError):
    """A failure of the vault as a whole, and not of one entry."""


class Vault:
    """Paths are relative to the config's `path`. Every failure is an AuthctlError.

    What it reads has its secrets as `Secret`s, and it cannot write one that has not been released.
    """

    def __init__(self, config: ConfigFile) -> None:
        self.problem: AuthctlError | None = None  # why the last call got no answer
        self._config = config
        self._printed: tuple[schema.Vault, Secret] | None = None  # by `token_command`
        self._asking = trio.Lock()

    @property
    def settings(self) -> schema.Vault:
        if (settings := self._config.current.vault) is None:
            if problem := self._config.problem:
                raise Unavailable("vault", problem.message, problem.fix)
            message = "the config has no [vault] table, which sharing needs"
            raise Unavailable("vault", message, edit_command(self._config.path))
        return settings

    @property
    def origin(self) -> str:
        return api.origin(self.settings.url)

    @property
    def place(self) -> str:
        """It decides who can read a secret, and which machines take turns to renew it."""
        return f"{self.origin}/{self.settings.mount}/{self.settings.path}"

    async def read(self, path: str) -> Stored:
        reply, body = await self._call("GET", self._route("data", path), also=404)
        with contextlib.suppress(KeyError, TypeError, ValueError, AuthctlError):
            if reply.status == 404 and not body.get("data"):
                return Stored()
            data, about = body["data"]["data"], body["data"]["metadata"]
            now = parsedate_to_datetime(reply.headers["date"]).timestamp() + 1  # it is rounded down
            age = max(now - parse_instant(about["created_time"], "created_time"), 0)
            return Stored(int(about["version"]), None if data is None else typed(dict(data)), age)
        raise self._not_version_2()

    async def write(self, path: str, data: dict[str, Any], version: int) -> bool:
        """False if `version` is not the current one. After an error, it may yet take effect."""
        if version == 0:
            await self.prepare(path)
        content = {"options": {"cas": version}, "data": data}
        reply, body = await self._call("POST", self._route("data", path), content, also=400)
        if reply.status == 400 and "check-and-set" not in str(body.get("errors")):
            raise self._failure(reply, body, path)
        return reply.status != 400

    async def prepare(self, path: str) -> None:
        route = self._route("metadata", path)
        await self._call("POST", route, {"max_versions": KEPT_VERSIONS, "cas_required": True})
        # Version 1 of the engine takes the same calls, and ignores check-and-set.
        reply, body = await self._call("GET", route, also=404)
        if reply.status != 404 and "current_version" not in _table(body, "data"):
            raise self._not_version_2()

    async def names(self, folder: str) -> list[str]:
        _, body = await self._call("GET", self._route("metadata", folder) + "?list=true", also=404)
        keys = _table(body, "data").get("keys")
        return list(map(str, keys)) if isinstance(keys, list) else []

    async def keep_token_alive(self) -> None:
        while True:
            pause = _RENEW_SOON
            with contextlib.suppress(AuthctlError):
                # The policy may not allow it, and some tokens never end or cannot be renewed.
                reply = await self._send("POST", "auth/token/renew-self", {})
                if reply.status == 200:
                    left = _table(parse_object(reply.body), "auth").get("lease_duration")
                    pause = max(left / 3, 1) if isinstance(left, int) and left else _RENEW_LATE
                elif reply.status == 400:
                    pause = _RENEW_LATE
            # `vault login` may bring a shorter token meanwhile, and trio's clock misses a suspend.
            await trio.sleep(min(pause, 600))

    def _route(self, area: str, path: str) -> str:
        return f"{self.settings.mount}/{area}/{self.settings.path}/{path}"

    async def _call(
        self, method: str, route: str, content: object = None, also: int | None = None
    ) -> tuple[Reply, dict[str, Any]]:
        """`also` is a status that is an answer too."""
        try:
            reply, body = await self._send(method, route, content), {}
            if reply.status == 403 and self.settings.token_command:  # it may print a newer one
                self._printed = None
                reply = await self._send(method, route, content)
            with contextlib.suppress(AuthctlError):
                body = parse_object(reply.body)
            # For a path with no secret, the vault's own 404 has no error to tell.
            is_lost = reply.status == 404 and (body.get("errors") or not body)
            if reply.status not in (200, 204, also) or is_lost:
                raise self._failure(reply, body, route.partition("?")[0])
        except AuthctlError as error:
            self.problem = AuthctlError("vault", error.message, error.fix)
            raise Unavailable("vault", error.message, error.fix) from None
        if self.problem:
            self.problem = None
            self._config.events.announce(Change("vault"))
        return reply, body

    async def _send(self, method: str, route: str, content: object) -> Reply:
        url, network = f"{self.settings.url}/v1/{route}", self._config.current.network
        headers = {"x-vault-token": (await self._token()).reveal(), "x-vault-request": "true"}
        try:
            return await network.request(
                method, url, headers=headers, json=content, timeout=TIMEOUT
            )
        except Unreachable as error:
            raise self._error(f"cannot be reached: {error}", "status") from None

    async def _token(self) -> Secret:
        settings = self.settings
        if settings.token_command:
            async with self._asking:
                if self._printed is None or self._printed[0] != settings:
                    command = program.Program(settings.token_command, program.DEFAULT_TIMEOUT, {})
                    try:
                        self._printed = settings, await command.secret(self._config.current.network)
                    except AuthctlError as error:
                        raise error.about("[vault] token_command") from None
                return self._printed[1]
        path = Path(settings.token_file or os.path.expanduser(TOKEN_FILE))
        try:
            if (data := await trio.to_thread.run_sync(read_bytes, path)) is not None:
                return program.first_line(data)
            cause = "there is no such file"
        except AuthctlError as error:
            cause = error.message
        except ValueError:
            cause = "it must hold the token alone on its first line"
        raise self._error(f"needs a token from {path}, but {cause}", "login")

    def _failure(self, reply: Reply, body: dict[str, Any], route: str) -> AuthctlError:
        # Its own words are not repeated: they could quote what we sent.
        if reply.status == 403:
            cause = "It has expired, or its policy does not allow that"
            return self._error(f"refused our token for {route}. {cause}", "login")
        if reply.status == 404:
            return self._not_version_2()
        if reply.status == 503 and "sealed" in str(body.get("errors")):
            return self._error("is sealed", "operator unseal")
        return self._error(f"answered {reply.status}", "status")

    def _not_version_2(self) -> AuthctlError:
        return self._error(f"has no KV version 2 engine at {self.settings.mount}/", "secrets list")

    def _error(self, what: str, command: str) -> AuthctlError:
        fix = f"vault {command} {shlex.quote(f'-address={self.settings.url}')}"
        return Unavailable("vault", f"the vault {self.origin} {what}", fix)


def _table(body: dict[str, Any], key: str) -> dict[str, Any]:
    return value if isinstance(value := body.get(key), dict) else {}
