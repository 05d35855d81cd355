"""Start a login and save its tokens. The verifier and the tokens stay in the daemon."""

import shlex
from dataclasses import replace
from typing import Any, cast

from authctl.common.messages import profiles as messages
from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.api.issuers import PROVIDERS, AuthServer, discover
from authctld.base.peer import Peer
from authctld.base.secret import Secret
from authctld.credentials.kinds.oauth import OAuth
from authctld.credentials.kinds.records import StoredSecret
from authctld.credentials.oauth.browser import BrowserLogin
from authctld.credentials.oauth.device import device_login
from authctld.credentials.oauth.login import Login
from authctld.credentials.oauth.tokens import Tokens
from authctld.credentials.profiles import Profiles, edits
from authctld.credentials.profiles.transaction import ConfigChanges

_REDIRECTS = ("redirect_port", "redirect_uri")


class Logins:
    def __init__(self, profiles: Profiles) -> None:
        self._profiles = profiles
        self._running: dict[str, Login] = {}  # by profile

    def get(self, name: str, url: str) -> Login:
        """Return a login in progress. The URL tells apart two logins to one profile."""
        login = self._running.get(name)
        if login is None or login.url != url:
            raise AuthctlError("login_failed", "that login is no longer in progress")
        return login

    async def start(
        self,
        name: str,
        settings: dict[str, Any],
        client_secret: Secret | None,
        peer: Peer,
        *,
        device: bool,
        agreed: bool,
    ) -> messages.LoginStarted:
        profiles = self._profiles
        settings = _settings(profiles, name, settings)
        new = edits.draft(profiles, name, settings)
        kind = cast(OAuth, new.kind)
        await edits.ask_to_publish(profiles, name, peer)
        server = await _server(kind)
        known: StoredSecret = {}
        published: ConfigChanges = {}
        if server.issuer:
            known = {"issuer": kind.profile.options["issuer"], "token_url": server.token_url}
            # With no token_url in the config, the login's own record can give it.
            wanted = new.changes if "token_url" in kind.profile.options else published
            wanted["profiles", name, "token_url"] = server.token_url
            settings["token_url"] = server.token_url
            kind = cast(OAuth, edits.draft(profiles, name, settings).kind)
        # Raise now what would otherwise come after the user has been through a browser.
        new.changes.update(edits.consent(profiles, name, kind.describe(), agreed))
        profiles.config.check_writable(new.changes)
        known.update(_client_secret(profiles, kind, client_secret))
        endpoint = kind.endpoint(known)

        async def save(tokens: Tokens) -> None:
            kind.unstored = secret = tokens.to_record() | known
            if server.revoke_url:
                secret["revocation"] = {"url": server.revoke_url, "client_id": endpoint.client_id}
            async with profiles.editing(name, may_destroy=True) as edit:
                _check_kind(profiles, name)  # minutes may have passed
                edit.optional |= published
                await edits.install(profiles, edit, edits.Draft(kind, new.changes), peer)

        login: Login | None = await device_login(server, endpoint, save) if device else None
        while earlier := self._running.pop(name, None):  # it may hold the port
            await earlier.cancel()
        port = f":{number}" if (number := kind.profile.options.get("redirect_port")) else ""
        redirect = kind.profile.options.get("redirect_uri", f"http://localhost{port}/callback")
        self._running[name] = login = login or BrowserLogin(server, endpoint, redirect, save)
        profiles.nursery.start_soon(login.run)
        return {"url": login.url, "user_code": login.user_code}


def _client_secret(profiles: Profiles, kind: OAuth, pasted: Secret | None) -> StoredSecret:
    """Return the record's fields for the secret given now, or the one that this client had."""
    endpoint = kind.endpoint({})
    owner = f"{endpoint.client_id} {endpoint.url}"
    old = profiles.records.secrets.get(kind.profile.name) or {}
    earlier = old["client_secret"] if old.get("client") == owner else None
    secret = Secret(clean_secret(pasted.reveal())) if pasted else earlier
    return {"client_secret": secret, "client": owner} if secret else {}


def _check_kind(profiles: Profiles, name: str) -> None:
    record = profiles.records.secrets.get(name)
    known = profiles.all.get(name)
    for lender in known.depends_on if known else ():
        message = f"{name} gets its identity from {lender}"
        raise AuthctlError("bad_input", message, f"authctl login {lender}")
    if (known and known.kind != "oauth") or (record and record["kind"] != "oauth"):
        message = f"{name} is a profile of another kind, which has no login. Pick another name"
        advice = f"or for a new key, run `authctl add {name} --replace`"
        raise AuthctlError("exists", f"{message}, {advice}")


def _settings(profiles: Profiles, name: str, given: dict[str, Any]) -> dict[str, Any]:
    if name in profiles.all and profiles.all[name].kind == "claude_code":
        if "client_id" in given:
            fix = shlex.join(["authctl", "set", name, f"client_id={given['client_id']}"])
            raise AuthctlError("bad_input", f"only Claude Code can log in to {name}", fix)
        message = f"{name} follows Claude Code's own login, so log in there"
        raise AuthctlError("bad_input", message, profiles.kind(profiles.all[name]).describe().fix)
    edits.check_new_name(name)
    _check_kind(profiles, name)
    known = profiles.all.get(name)
    settings = {"kind": "oauth", **given}
    if given.keys() & _REDIRECTS:
        settings = dict.fromkeys(_REDIRECTS) | settings
    named = {key: str(given[key]).rstrip("/") for key in given.keys() & {"provider", "issuer"}}
    if known and not named.items() <= known.options.items():
        # What was set for another server must not linger.
        settings = dict.fromkeys(("provider", "issuer", "token_url")) | settings
        if known.options.keys() & {"provider", "issuer"}:
            settings.setdefault("scope", None)
    if not known and not ("client_id" in given and given.keys() & {"provider", "issuer"}):
        message = f"{name} is new, so it needs --client-id, and --issuer or --provider"
        raise AuthctlError("bad_input", message, "authctl login --help")
    return settings


async def _server(kind: OAuth) -> AuthServer:
    options, endpoint = kind.profile.options, kind.endpoint({})
    if "issuer" in options:
        server = await discover(options["issuer"], endpoint.network)
    elif endpoint.provider:
        provider = PROVIDERS[endpoint.provider]
        server = AuthServer(provider.authorize_url, endpoint.url, provider.scope)
    else:
        name = kind.profile.name
        message = f"{name} came from a bundle, so its issuer is unknown"
        raise AuthctlError("bad_input", message, f"authctl login {name} --issuer URL")
    return replace(server, scope=options.get("scope", server.scope))
