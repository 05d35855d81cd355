"""The few calls that we make to HashiCorp Vault or OpenBao, on a KV version 2 engine."""

import contextlib
import math
import os
import re
import shlex
import socket
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any

import trio

from authctl.common import api
from authctl.common.places import edit_command
from authctl.common.vault_variables import TOKENS, first_of
from authctl.errors import AuthctlError, Outside
from authctld.api.models import inner
from authctld.base.events import Change
from authctld.base.files import parse_object, read_bytes
from authctld.base.instants import parse_instant
from authctld.base.network import Reply, Unreachable
from authctld.base.secret import Secret
from authctld.base.vault_data import Stored
from authctld.config import schema
from authctld.config.file import ConfigFile
from authctld.credentials.kinds import program
from authctld.credentials.naming import naming
from authctld.credentials.store.secrets import typed

TIMEOUT = 5.0
TOKEN_FILE = "~/.vault-token"
_RENEW_SOON, _RENEW_LATE = 30.0, 600.0  # trio's clock misses a suspend, so never much later
_TOKEN_WARNING = 3 * 86400.0  # before its end, or for the last quarter of a short life


class Unavailable(AuthctlError):
    """A failure of the vault as a whole, and not of one entry."""


class Vault:
    """Paths are relative to the config's `path`. Every failure is an AuthctlError.

    What it reads has its secrets as `Secret`s, and it cannot write one that has not been released.
    """

    def __init__(self, config: ConfigFile) -> None:
        self.problem: AuthctlError | None = None  # why the last call got no answer
        self.ending: AuthctlError | None = None  # set while our token is near its end
        self.token_ends = math.inf  # on trio's clock, unless it is renewed
        self._expiring: set[str] = set()  # entries that the vault is going to delete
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
    def machine(self) -> str:
        """This machine's name for the others."""
        host = re.sub(r"[^A-Za-z0-9_-]", "", socket.gethostname().partition(".")[0]).lstrip("_-")
        return self.settings.machine or host[:40] or "machine"

    @property
    def place(self) -> str:
        """The address that decides who can read a secret, and who takes turns to renew it."""
        to = self.settings
        return "/".join(filter(None, (api.origin(to.url), to.namespace, to.mount, to.path)))

    def problems(self) -> list[AuthctlError]:
        found = [self.problem, self.ending, self._expiry_error() if self._expiring else None]
        return [each for each in found if each] if self._config.current.vault else []

    async def read(self, path: str) -> Stored:
        reply, body = await self._call("GET", self._route("data", path), also=404)
        self._expiring.discard(path)
        with contextlib.suppress(KeyError, TypeError, ValueError, AuthctlError):
            now = parsedate_to_datetime(reply.headers["date"]).timestamp() + 1  # it is rounded down
            if reply.status == 404 and not body.get("data"):
                return Stored(now=now)
            data, about = body["data"]["data"], body["data"]["metadata"]
            age = max(now - parse_instant(about["created_time"], "created_time"), 0)
            if data and about.get("deletion_time") and path.startswith("profiles/"):
                self._expiring.add(path)
            return Stored(int(about["version"]), data and typed(dict(data)), age, now)
        raise self._not_version_2()

    async def write(self, path: str, data: dict[str, Any], version: int) -> bool:
        """Write, or return False if `version` is not current. After an error, it may yet land."""
        content = {"options": {"cas": version}, "data": data}
        reply, body = await self._call("POST", self._route("data", path), content, also=400)
        if reply.status == 400 and "check-and-set" not in str(body.get("errors")):
            raise self._failure(reply, body, path)
        return reply.status != 400

    async def prepare(self, path: str) -> None:
        """Make a place for a secret, unless the engine ignores check-and-set or would drop it."""
        content = {"max_versions": 1, "cas_required": True}
        await self._call("POST", self._route("metadata", path), content)
        # The policy cannot read the mount's settings, but an entry shows what they do.
        await self.write("check", {"version": 1}, (await self.read("check")).version)
        _, body = await self._call("GET", self._route("data", "check"), also=404)
        if not (about := inner(inner(body, "data"), "metadata")):
            raise self._not_version_2()
        if about.get("deletion_time"):
            raise self._expiry_error()

    async def destroy_old_versions(self, path: str) -> None:
        """Destroy all but the current version, since a mount's own `max_versions` beats ours."""
        _, body = await self._call("GET", self._route("metadata", path), also=404)
        about = inner(body, "data")
        kept = inner(about, "versions")
        kept.pop(str(about.get("current_version")), None)
        if old := [int(n) for n in kept if n.isdecimal() and not inner(kept, n).get("destroyed")]:
            await self._tidy("POST", "destroy", path, {"versions": old}, "earlier secrets")

    async def delete(self, path: str) -> None:
        await self._tidy("DELETE", "metadata", path, None, "usage that is added up already")

    async def names(self, folder: str) -> list[str]:
        _, body = await self._call("GET", self._route("metadata", folder) + "?list=true", also=404)
        keys = inner(body, "data").get("keys")
        return list(map(str, keys)) if isinstance(keys, list) else []

    async def keep_token_alive(self) -> None:
        while True:
            left = whole = None
            with contextlib.suppress(AuthctlError):
                # The policy may allow neither, and some tokens never end or cannot be renewed.
                renewed = await self._send("POST", "auth/token/renew-self", {})
                looked_up = await self._send("GET", "auth/token/lookup-self", None)
                about = inner(parse_object(looked_up.body), "data")
                lease = inner(parse_object(renewed.body), "auth").get("lease_duration")
                left, whole = about.get("ttl", lease), about.get("creation_ttl")
            self.ending, pause = None, _RENEW_SOON
            if isinstance(left, int):
                self.token_ends = trio.current_time() + (left or math.inf)
                pause = min(max(left / 3, 1), _RENEW_LATE) if left else _RENEW_LATE
                is_ending = isinstance(whole, int) and 0 < left < min(whole / 4, _TOKEN_WARNING)
                if is_ending and self._printed is None:  # a command prints the next one by itself
                    what = f"will end our token within {math.ceil(left / 3600)} h"
                    self.ending, pause = self._token_error(what), min(pause, _RENEW_SOON)
            await trio.sleep(pause)

    async def _tidy(self, method: str, area: str, path: str, content: object, what: str) -> None:
        """Remove something. A policy that forbids it is no failure of the vault as a whole."""
        reply, _ = await self._call(method, self._route(area, path), content, also=403)
        if reply.status == 403:
            route = self._route(area, path.rpartition("/")[0])
            message = f"the vault keeps {what}, since our policy may not remove them in {route}"
            raise AuthctlError("vault", f"{message}. Apply the policy in docs/sharing.md")

    def _route(self, area: str, path: str) -> str:
        return f"{self.settings.mount}/{area}/{self.settings.path}/{path}"

    async def _call(
        self, method: str, route: str, content: object = None, also: int | None = None
    ) -> tuple[Reply, dict[str, Any]]:
        """Make a call, and note whether the vault works. The status `also` is an answer too."""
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

    async def _send(self, method: str, route: str, body: object) -> Reply:
        url, network = f"{self.settings.url}/v1/{route}", self._config.current.network
        headers = {"x-vault-token": (await self._token()).reveal(), "x-vault-request": "true"}
        if namespace := self.settings.namespace:
            headers["x-vault-namespace"] = namespace
        try:
            return await network.request(method, url, headers=headers, json=body, timeout=TIMEOUT)
        except Unreachable as error:
            raise self._error(f"cannot be reached: {error}", "status") from None

    async def _token(self) -> Secret:
        settings = self.settings
        if settings.token_command:
            async with self._asking:
                if self._printed is None or self._printed[0] != settings:
                    command = program.Program(settings.token_command, {})
                    with naming("[vault] token_command"):
                        self._printed = settings, await command.secret(self._config.current.network)
                return self._printed[1]
        if not settings.token_file and (given := first_of(TOKENS, os.environ)):
            return Secret(given)
        path = Path(settings.token_file or os.path.expanduser(TOKEN_FILE))
        try:
            if (data := await trio.to_thread.run_sync(read_bytes, path)) is not None:
                return program.first_line(data)
            cause = "there is no such file, and your shell's VAULT_TOKEN does not reach the daemon"
        except AuthctlError as error:
            cause = error.message
        except ValueError:
            cause = "it must hold the token alone on its first line"
        raise self._token_error(f"needs a token from {path}, but {cause}")

    def _failure(self, reply: Reply, body: dict[str, Any], route: str) -> AuthctlError:
        # Its own words are not repeated: they could quote what we sent.
        if reply.status == 403:
            cause = "It has expired, or its policy does not allow that"
            return self._token_error(f"refused our token for {route}. {cause}")
        if reply.status == 404:
            return self._not_version_2()
        if reply.status == 503 and "sealed" in str(body.get("errors")):
            return self._error("is sealed", "operator unseal")
        return self._error(f"answered {reply.status}", "status")

    def _token_error(self, what: str) -> AuthctlError:
        """Say how to get a new token. `vault login` helps only if ours is in TOKEN_FILE."""
        error, settings = self._error(what, "login"), self.settings
        if settings.token_command:  # which may well print what `vault login` stored
            return error
        if (file := settings.token_file) and str(file) != os.path.expanduser(TOKEN_FILE):
            return Unavailable("vault", f"{error.message}. Give it a new one", edit_command(file))
        if not file and first_of(TOKENS, os.environ):
            message = f"{error.message}. Start again with a new VAULT_TOKEN"
            return Unavailable("vault", message, "authctl stop")
        return error

    def _not_version_2(self) -> AuthctlError:
        return self._error(f"has no KV version 2 engine at {self.settings.mount}/", "secrets list")

    def _expiry_error(self) -> AuthctlError:
        what = (
            "deletes entries after a time (delete_version_after), which would end a shared secret "
            "and its budget. Use another mount, or turn that off and run `authctl share`"
        )
        setting = (f"{self.settings.mount}/config", "delete_version_after=0s")
        return self._error(what, "write", *setting)

    def _error(self, what: str, command: str, *words: str) -> AuthctlError:
        flags = {"address": self.settings.url, "namespace": self.settings.namespace}
        given = [f"-{flag}={value}" for flag, value in flags.items() if value]
        fix = Outside(shlex.join(["vault", *command.split(), *given, *words]))
        return Unavailable("vault", f"the vault {api.origin(self.settings.url)} {what}", fix)
