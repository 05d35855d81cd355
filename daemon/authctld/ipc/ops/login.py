"""Operations for a login. The verifier and the tokens stay in the daemon."""

import contextlib
from dataclasses import replace
from typing import Any, cast

from authctl.common.messages import Empty
from authctl.common.messages import profiles as messages
from authctl.common.messages.lookup import ProfileStatus
from authctl.common.text import clean_secret
from authctl.errors import AuthctlError
from authctld.api.issuers import PROVIDERS, AuthServer, discover
from authctld.credentials.kinds.oauth import OAuth, as_record
from authctld.credentials.kinds.records import StoredSecret
from authctld.credentials.oauth.browser import BrowserLogin
from authctld.credentials.oauth.device import DeviceLogin, ask_for_code
from authctld.credentials.oauth.login import Login
from authctld.credentials.oauth.tokens import Tokens
from authctld.credentials.profiles import Profiles, edits
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.login_which)
async def which(
    request: Request, *, profile: str | None = None, cwd: str | None = None
) -> messages.Named:
    """The profile that a bare `authctl login` means."""
    profiles = request.parts.profiles
    logins = [name for name, each in profiles.all.items() if each.kind == "oauth"]
    with contextlib.suppress(AuthctlError):
        active = profiles.get((await profiles.select(profile, cwd, remember=False)).profile)
        logins = [name for name in (active.name, *active.depends_on) if name in logins] or logins
    if len(logins) != 1:
        message = "name a profile, or pass --client-id with --issuer or --provider"
        raise AuthctlError("bad_input", message, "authctl login --help")
    return {"name": logins[0]}


@handles(messages.login_start)
async def start(
    request: Request,
    *,
    name: str,
    settings: dict[str, Any] | None = None,
    client_secret: str | None = None,
    device: bool = False,
    yes: bool = False,
) -> messages.LoginStarted:
    parts, profiles = request.parts, request.parts.profiles
    settings = _settings(profiles, name, settings or {})
    new, kind = _draft(profiles, name, settings)
    new.changes.update(edits.consent(profiles, name, kind.describe(), yes))
    profiles.config.check_writable(new.changes)  # before the user goes through a browser
    server = await _server(kind)
    known: StoredSecret = {}
    published: edits.ConfigChanges = {}
    if server.issuer:
        known = {"issuer": kind.profile.options["issuer"], "token_url": server.token_url}
        # With no token_url in the config, the login's own record can give it.
        wanted = new.changes if "token_url" in kind.profile.options else published
        wanted["profiles", name, "token_url"] = server.token_url
        _, kind = _draft(profiles, name, {**settings, "token_url": server.token_url})
        new.changes.update(edits.consent(profiles, name, kind.describe(), yes))
        profiles.config.check_writable(new.changes)
    known.update(_client_secret(profiles, kind, client_secret))
    endpoint = kind.endpoint(known)

    async def save(tokens: Tokens) -> dict[str, Any]:
        secret: StoredSecret = {**as_record(tokens), **known}
        if server.revoke_url:
            secret["revocation"] = {"url": server.revoke_url, "client_id": endpoint.client_id}
        async with profiles.editing(*profiles.with_dependents(name)):
            _check_kind(profiles, name)  # minutes may have passed
            await edits.install(profiles, edits.Draft(kind, new.changes, secret), published)
        return {"profile": await request.row(name)}

    code = await ask_for_code(server, endpoint) if device else None
    while earlier := parts.logins.pop(name, None):
        await earlier.cancel()
    port = kind.profile.options.get("redirect_port", 0)
    login = (
        DeviceLogin(code, endpoint, save) if code else BrowserLogin(server, endpoint, port, save)
    )
    parts.logins[name] = login
    parts.nursery.start_soon(login.run)
    return {"url": login.url, "user_code": login.user_code}


def _client_secret(profiles: Profiles, kind: OAuth, pasted: str | None) -> StoredSecret:
    """Fields for the record: the secret given now, or the one that this client had before."""
    endpoint = kind.endpoint({})
    owner = f"{endpoint.client_id} {endpoint.url}"
    old = profiles.records.secrets.get(kind.profile.name) or {}
    if pasted is not None:
        return {"client_secret": clean_secret(pasted), "client": owner}
    if old.get("client") == owner:
        return {"client_secret": old["client_secret"], "client": owner}
    return {}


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
    edits.check_new_name(name)
    _check_kind(profiles, name)
    known = profiles.all.get(name)
    settings = {"kind": "oauth", **given}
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


def _draft(profiles: Profiles, name: str, settings: dict[str, Any]) -> tuple[edits.Draft, OAuth]:
    new = edits.draft(profiles, name, settings)
    assert isinstance(new.kind, OAuth)
    return new, new.kind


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


def _login(request: Request, name: str, url: str) -> Login:
    """The URL tells apart two logins to one profile."""
    login = request.parts.logins.get(name)
    if login is None or login.url != url:
        raise AuthctlError("login_failed", "that login is no longer in progress")
    return login


@handles(messages.login_paste)
async def paste(request: Request, *, name: str, url: str, text: str) -> Empty:
    await _login(request, name, url).paste(text)
    return {}


@handles(messages.login_wait)
async def wait(request: Request, *, name: str, url: str) -> messages.LoggedIn:
    return cast(messages.LoggedIn, await _login(request, name, url).result())


@handles(messages.login_cancel)
async def cancel(request: Request, *, name: str, url: str) -> Empty:
    await _login(request, name, url).cancel()
    return {}


@handles(messages.login_agree)
async def agree(request: Request, *, name: str, yes: bool = False) -> ProfileStatus:
    """For a token that turned out to be a subscription's only when it came."""
    profiles, status = request.parts.profiles, (await request.parts.broker.status(name))[name]
    await edits.configure(profiles, edits.consent(profiles, name, status.about, yes))
    return await request.row(name)
