"""The changes that users make to profiles."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from authctl.common.messages import profiles as messages
from authctl.common.network import Proxy
from authctl.errors import AuthctlError
from authctld.base import network
from authctld.base.log import log
from authctld.base.peer import NOBODY, Peer
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.config.schema import AUTO, BUILT_IN, Profile
from authctld.credentials.kinds.kind import Description, Kind
from authctld.credentials.kinds.records import Origins, StoredSecret
from authctld.credentials.kinds.table import CONFIG_KEYS, KINDS
from authctld.credentials.profiles import DEFAULT, Found, Profiles, find
from authctld.credentials.profiles.transaction import ConfigChanges, Transaction
from authctld.credentials.store.store import Section

ADDABLE = [kind for kind in KINDS if kind != BUILT_IN["env"]]  # the first is the default
_PROXY = ("network", "proxy")
# No command to paste: without the user's other flags, a new secret would go to the old address.
_AGAIN = "To replace it, repeat the command with --replace"


class Draft(NamedTuple):
    """A profile that is not saved yet. Its kind holds the new secret."""

    kind: Kind
    changes: ConfigChanges


def check_new_name(name: str) -> None:
    try:
        fields.name(name)
    except ValueError as error:
        raise AuthctlError("bad_input", f"a profile's name {error}") from None
    if name in BUILT_IN or name == AUTO:
        raise AuthctlError("bad_input", f"{name} is built in; pick another name")


def consent(profiles: Profiles, name: str, about: Description, agreed: bool) -> ConfigChanges:
    """Return the change that records the user's agreement, if this credential needs one."""
    if not profiles.needs_consent(about):
        return {}
    if not agreed:
        raise AuthctlError("needs_consent", f"{name} is a Claude subscription")
    return {("allow_subscription",): True}


def plan_add(profiles: Profiles, name: str, kind: str | None, replacing: bool) -> messages.AddPlan:
    """Make the checks of `add` that need no secret, and say what it has to ask for."""
    check_new_name(name)
    known, stored = profiles.all.get(name), profiles.records.secrets.get(name)
    if stored and not replacing:
        raise AuthctlError("exists", f"{name} already has a secret. {_AGAIN}")
    kind = kind or (known.kind if known else ADDABLE[0])
    if kind not in ADDABLE:
        raise AuthctlError("bad_input", f"the kind must be one of: {', '.join(ADDABLE)}")
    if known and known.kind != kind:
        profiles.check_not_shared(name)
    if known and known.kind != kind and not replacing:
        raise AuthctlError("exists", f"{name} is already a profile of kind {known.kind}. {_AGAIN}")
    return {
        "kind": kind,
        "new": not (known or stored),
        "prompt": KINDS[kind].spec.prompt,
        "optional": KINDS[kind].spec.secret_is_optional,
        "holds_one": stored is not None and stored["kind"] == kind,
    }


def draft(
    profiles: Profiles, name: str, settings: Mapping[str, Any], secret: StoredSecret | None = None
) -> Draft:
    """Return the profile as it would be with `settings`, in which None removes a key."""
    check_new_name(name)
    old = profiles.all.get(name)
    if old and old.kind != (kind := settings["kind"]):
        # Even a key that both kinds have: the old token_url must not be sent the new secret.
        kept = {"bearer"} & CONFIG_KEYS[kind].fields.keys()  # it describes base_url, which stays
        settings = {**dict.fromkeys(CONFIG_KEYS[old.kind].fields.keys() - kept), **settings}
    changes: ConfigChanges = {
        ("profiles", name, *key.split(".", 1)): value for key, value in settings.items()
    }
    profile = profiles.config.preview(changes).profiles[name]
    _check_variables(profile)
    return Draft(profiles.trial(profile, secret), changes)


async def try_draft(new: Draft) -> Found:
    """Load a draft, and raise if its kind refuses it. What it lacks is for `status` to say."""
    found = await find(new.kind)
    if found.problem and found.problem.code == "bad_input":
        raise found.problem
    return found


def check_new_login(profiles: Profiles, name: str, token: Secret | None, first: str = "") -> None:
    """Refuse a login that is already held: a second copy, or a spent token, would end it."""
    for other, kept in profiles.records.secrets.all().items() if token else ():
        is_same = kept.get("refresh_token") == token
        if (is_same and other != name) or (not is_same and kept.get("first") == first):
            message = f"{other} already holds this login, and a second copy would end it"
            raise AuthctlError("exists", f"{message}. Use that one, with -p {other}")


async def ask_to_publish(profiles: Profiles, name: str, peer: Peer) -> None:
    """Get the user's leave ahead of `install`: a shared profile's new secret goes to the vault."""
    if profiles.shared(name):
        try:
            await profiles.gate.ask(name, "share", peer)
        except AuthctlError as error:
            message = f"a new secret would go to the vault, but {error.message}"
            raise AuthctlError(error.code, message, f"authctl leave {name}") from None


async def install(profiles: Profiles, edit: Transaction, new: Draft, peer: Peer = NOBODY) -> None:
    """Save a draft. It becomes the default profile if there is none."""
    profile, about = new.kind.profile, new.kind.describe()
    name, secret = profile.name, new.kind.unstored
    if secret is None:
        profiles.check_not_shared(name)
    else:
        check_new_login(profiles, name, secret.get("refresh_token"), secret.get("first", ""))
        secret = {**secret, "kind": profile.kind, "origins": about.origins}
    profiles.set_secret(edit, name, secret)
    if share := profiles.shared(name):
        profiles.gate.admit(name, "share", peer)
        share.replace(edit, new.kind, secret)
    edit.settings |= new.changes
    offer_as_default(profiles, edit, name if about.base_url else None)
    await edit.commit()
    log.info("%s: stored a new credential", name)


def offer_as_default(profiles: Profiles, edit: Transaction, name: str | None) -> None:
    """Make `name` the default if none has been chosen. After a removal, the user chooses."""
    if name and profiles.chosen() is None:
        edit.optional["default_profile",] = name
        edit.put(profiles.records.choices, {DEFAULT: name})


async def configure(profiles: Profiles, changes: ConfigChanges) -> None:
    """Change settings. A new proxy's password goes to the store, and a mark to the config."""
    async with profiles.editing(may_destroy=_PROXY in changes) as edit:
        edit.settings |= changes
        with contextlib.suppress(ValueError):  # the config's own check says what is wrong
            proxy, stored = Proxy.parse(str(changes.get(_PROXY) or "")), profiles.records.proxies
            if proxy.login and proxy.login[1] not in (b"", network.STORED):
                marked = replace(proxy, login=(proxy.login[0], network.STORED)).url
                # By its address, so that an edit to the config cannot send it to another proxy.
                edit.put(stored, dict.fromkeys(stored.all()))
                edit.put(stored, {marked: {"secret": Secret(proxy.url)}})
                edit.settings[_PROXY] = marked.replace("%3Cstored%3E", "<stored>")


async def trust(profiles: Profiles, name: str) -> messages.Trusted:
    """Approve where the config now sends the stored secrets, and a looser `reveal`."""
    origins = {}
    try:
        origins = await _trust_origins(profiles, name)
    except AuthctlError as error:
        # With no stored secret, there is no address to approve.
        if not (error.has_code("missing", "locked") and profiles.levels.loosened(name)):
            raise
    if level := profiles.levels.loosened(name):
        profiles.levels.approve(name)
    return {"origins": origins, "reveal": level}


async def _trust_origins(profiles: Profiles, name: str) -> Origins:
    records, share = profiles.records, profiles.shared(name)
    async with profiles.editing(name) as edit:
        _check_variables(profiles.get(name))
        shared = await share.trust(edit) if share else {}
        origins = profiles.kind(profiles.get(name)).describe().origins
        sections: list[Section[Any]] = [records.secrets, records.gateways, records.exchanged]
        if not (share or any(section.get(name) for section in sections)):
            raise AuthctlError("missing", f"{name} has no stored secret to approve")
        for section in sections:
            if record := section.get(name):
                edit.put(section, {name: {**record, "origins": origins}})
    log.info("%s: approved %s", name, ", ".join((shared | origins).values()))
    return shared | origins


async def logout(profiles: Profiles, name: str, *, agreed: bool) -> messages.LoggedOut:
    """Forget the secret, and ask its issuer to revoke it."""
    if name not in BUILT_IN and (profile := profiles.all.get(name)):
        for other in profile.depends_on:
            message = f"{name} would sign in again at once, with the identity of {other}"
            raise AuthctlError("bad_input", message, f"authctl logout {other}")
        records = profiles.records
        is_stored = records.secrets.get(name) or records.gateways.get(name)
        if not (is_stored or (await find(profiles.kind(profile))).problem):
            message = f"authctl stores no secret for {name}, so it would go on working"
            raise AuthctlError("bad_input", message, f"authctl remove {name}")
    share = profiles.shared(name)
    if share and not agreed:
        message = f"this deletes the secret of {name} from the vault and every machine that has it"
        raise AuthctlError("needs_confirmation", message)
    latest = await share.latest() if share else None
    async with profiles.editing(name, may_destroy=agreed) as edit:
        secret = await _forget(profiles, edit, name)
    revoked = await _revoke(profiles, name, latest or secret)
    if share and (obstacle := await share.publish()):
        message = (
            f"{name} is logged out here{', and revoked' if revoked else ''}. The other machines "
            f"are told once this is fixed: {obstacle.message}"
        )
        raise AuthctlError("vault", message, obstacle.fix)
    return {"revoked": revoked, "shared": bool(share)}


async def remove(profiles: Profiles, name: str, *, agreed: bool) -> messages.LoggedOut:
    """Log out and delete the profile. A choice of it stays, so that no other is billed instead."""
    async with profiles.editing(name, may_destroy=agreed) as edit:
        profiles.check_not_shared(name)
        edit.settings["profiles", name] = None
        for other in profiles.all.values():
            if name in other.depends_on:
                message = f"{other.name} gets its identity from {name}"
                raise AuthctlError("bad_input", message, f"authctl remove {other.name}")
            if name in other.fallback:
                rest = [each for each in other.fallback if each != name]
                edit.settings["profiles", other.name, "fallback"] = rest or None
        secret = await _forget(profiles, edit, name)
    return {"revoked": await _revoke(profiles, name, secret)}


async def _forget(profiles: Profiles, edit: Transaction, name: str) -> StoredSecret | None:
    if name == "env":
        message = "env reads the daemon's own variables, so start the daemon without them"
        raise AuthctlError("bad_input", message, "authctl stop")
    if name in BUILT_IN:
        message = (
            f"{name} is Claude Code's own login, which only `claude auth logout` ends. "
            "You can stop authctl from using it, and any other subscription"
        )
        raise AuthctlError("bad_input", message, "authctl consent withdraw")
    records = profiles.records
    if not any(section.get(name) for section in records.by_profile):
        profiles.get(name)
    secret = records.secrets.get(name)
    profiles.set_secret(edit, name, None)
    edit.put(records.gateways, {name: None})
    if share := profiles.shared(name):
        share.replace(edit, profiles.kind(profiles.get(name)), None)
    await edit.commit()
    log.info("%s: logged out", name)
    return secret


async def _revoke(profiles: Profiles, name: str, secret: StoredSecret | None) -> bool | None:
    """Return whether the issuer has revoked the login, or None if it has no way to."""
    if not (secret and (at := secret.get("revocation"))):
        return None
    url, client_id, own = at["url"], at["client_id"], secret.get("client_secret")
    return await profiles.issuer(name, url, client_id, client_secret=own).revoke(secret)


def _check_variables(profile: Profile) -> None:
    """Refuse a profile that names an unset variable, since its addresses are unknown."""
    if profile.unset:
        message = f"{profile.name} uses ${{{profile.unset}}}, which the daemon's environment lacks"
        raise AuthctlError("bad_input", message)
