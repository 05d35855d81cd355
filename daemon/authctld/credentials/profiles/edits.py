"""The changes that users make to profiles."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from authctl.common.messages import profiles as messages
from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.base.peer import NOBODY, Peer
from authctld.config import fields
from authctld.config.schema import AUTO, BUILT_IN, Profile
from authctld.credentials.kinds.kind import Description, Kind
from authctld.credentials.kinds.records import PARTS, STORED, Origins, StoredSecret
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.oauth.endpoint import revoke
from authctld.credentials.profiles import DEFAULT, Found, Profiles, find
from authctld.credentials.profiles.transaction import ConfigChanges as ConfigChanges
from authctld.credentials.profiles.transaction import Transaction
from authctld.credentials.store.store import Section

ADDABLE = [kind for kind in KINDS if kind != BUILT_IN["env"]]  # the first is the default
# No command to paste: without the user's other flags, a new secret would go to the old address.
_AGAIN = "To replace it, repeat the command with --replace"


class Draft(NamedTuple):
    """A profile that is not saved yet."""

    kind: Kind
    changes: ConfigChanges
    secret: StoredSecret | None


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


def kind_to_add(profiles: Profiles, name: str, kind: str | None, replacing: bool) -> str:
    """Make the checks of `add` that need no secret, and return the kind."""
    check_new_name(name)
    known = profiles.all.get(name)
    if profiles.records.secrets.get(name) and not replacing:
        raise AuthctlError("exists", f"{name} already has a secret. {_AGAIN}")
    kind = kind or (known.kind if known else ADDABLE[0])
    if kind not in ADDABLE:
        raise AuthctlError("bad_input", f"the kind must be one of: {', '.join(ADDABLE)}")
    if known and known.kind != kind:
        profiles.check_not_shared(name)
    if known and known.kind != kind and not replacing:
        raise AuthctlError("exists", f"{name} is already a profile of kind {known.kind}. {_AGAIN}")
    return kind


def plan_add(profiles: Profiles, name: str, kind: str | None, replacing: bool) -> messages.AddPlan:
    kind = kind_to_add(profiles, name, kind, replacing)
    spec, stored = KINDS[kind].spec, profiles.records.secrets.get(name)
    return {
        "kind": kind,
        "new": name not in profiles.all,
        "prompt": spec.prompt,
        "optional": spec.secret_is_optional,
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
        kept = {"bearer"} & KINDS[
            kind
        ].spec.keys.fields.keys()  # it describes base_url, which stays
        settings = {**dict.fromkeys(KINDS[old.kind].spec.keys.fields.keys() - kept), **settings}
    changes: ConfigChanges = {
        ("profiles", name, *key.split(".", 1)): value for key, value in settings.items()
    }
    profile = profiles.config.preview(changes).profiles[name]
    _check_variables(profile)
    return Draft(trial(profiles, profile, secret), changes, secret)


def trial(profiles: Profiles, profile: Profile, secret: StoredSecret | None) -> Kind:
    """Return a kind for trying a secret that is not stored yet, less missing gateway secrets."""
    record = profiles.records.gateways.get(profile.name)
    origin = profiles.kind(profile).describe().origins.get("base_url")
    approved = record if record and record["origins"].get("base_url") == origin else None
    headers, params = (
        {
            key: value
            for key, value in getattr(profile, part).items()
            if value != STORED or (approved and key in approved.get(part, {}))
        }
        for part in PARTS
    )
    return profiles.kind(replace(profile, headers=headers, params=params), secret)


async def try_draft(new: Draft) -> Found:
    """Load a draft, and raise if its kind refuses it. What it lacks is for `status` to say."""
    found = await find(new.kind)
    if found.problem and found.problem.code == "bad_input":
        raise found.problem
    return found


def check_login_is_new(profiles: Profiles, name: str, secret: StoredSecret) -> None:
    """Refuse a login that is already held: a second copy, or a spent token, would end it."""
    if not secret.get("refresh_token"):
        return
    for other, kept in profiles.records.secrets.all().items():
        if kept.get("refresh_token") == secret["refresh_token"]:
            is_held = other != name
        else:
            is_held = "first" in secret and kept.get("first") == secret["first"]
        if is_held:
            message = f"{other} already holds this login, and a second copy would end it"
            raise AuthctlError("exists", message, f"authctl use {other}")


async def ask_to_publish(profiles: Profiles, name: str, peer: Peer) -> None:
    """Get the user's leave ahead of `install`: a shared profile's new secret goes to the vault."""
    if profiles.shared(name):
        try:
            await profiles.gate.ask(name, "share", peer)
        except AuthctlError as error:
            message = f"a new secret would go to the vault, but {error.message}"
            raise AuthctlError(error.code, message, f"authctl leave {name}") from None


async def install(
    profiles: Profiles,
    edit: Transaction,
    new: Draft,
    peer: Peer = NOBODY,
) -> None:
    """Save a draft. It becomes the default profile if there is none."""
    profile, about = new.kind.profile, new.kind.describe()
    name, secret = profile.name, new.secret
    if secret is None:
        profiles.check_not_shared(name)
    else:
        check_login_is_new(profiles, name, secret)
        secret = {**secret, "kind": profile.kind, "origins": about.origins}
    profiles.set_secret(edit, name, secret)
    if sharing := profiles.shared(name):
        profiles.gate.admit(name, "share", peer)
        sharing.replace(edit, new.kind, secret)
    edit.settings |= new.changes
    offer_as_default(profiles, edit, name if about.base_url else None)
    await edit.commit()
    log.info("%s: stored a new credential", name)


def offer_as_default(profiles: Profiles, edit: Transaction, name: str | None) -> None:
    """Make `name` the default if none has been chosen. After a removal, the user chooses."""
    if name and profiles.chosen() is None:
        edit.optional["default_profile",] = name
        edit.put(profiles.choices, {DEFAULT: name})


async def use(profiles: Profiles, name: str, folder: str | None) -> None:
    """Make `name` the default, or bind `folder` to it."""
    picked = None
    if name == AUTO and not folder:
        profiles.store.check_open()  # it holds the choice that `auto` has to forget
        picked = await _pick(profiles)
    async with profiles.editing() as edit:
        if folder:
            written = profiles.config.spelled().get("folders", {})
            keys = [key for key in written if fields.folder(key) == folder] or [folder]
            # `use auto --here` takes the binding away.
            edit.settings |= {("folders", key): None if name == AUTO else name for key in keys}
        else:
            edit.settings |= {("default_profile",): name}
        await edit.commit()
        if not folder and not profiles.choices.locked:
            edit.put(profiles.choices, {DEFAULT: name, AUTO: picked})
            await edit.commit(hold=True)
    if picked:
        log.info("auto chose %s", picked)


async def configure(profiles: Profiles, changes: ConfigChanges) -> None:
    async with profiles.editing() as edit:
        edit.settings |= changes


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
    records, sharing = profiles.records, profiles.shared(name)
    async with profiles.editing(name) as edit:
        _check_variables(profiles.get(name))
        shared = await sharing.trust(edit, name) if sharing else {}
        origins = profiles.kind(profiles.get(name)).describe().origins
        sections: list[Section[Any]] = [records.secrets, records.gateways, records.exchanged]
        if not (sharing or any(section.get(name) for section in sections)):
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
    sharing = profiles.shared(name)
    latest = await sharing.latest(name) if sharing else None
    if sharing and not agreed:
        message = f"this deletes the secret of {name} from the vault and every machine that has it"
        raise AuthctlError("needs_confirmation", message)
    async with profiles.editing(name, may_destroy=agreed) as edit:
        secret = await _forget(profiles, edit, name)
    revoked = await _revoke(profiles, name, latest or secret)
    if sharing and (obstacle := await sharing.publish(name)):
        message = (
            f"{name} is logged out here{', and revoked' if revoked else ''}. The other machines "
            f"are told once this is fixed: {obstacle.message}"
        )
        raise AuthctlError("vault", message, obstacle.fix)
    return {"revoked": revoked, "shared": bool(sharing)}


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
    if sharing := profiles.shared(name):
        sharing.replace(edit, profiles.kind(profiles.get(name)), None)
    await edit.commit()
    log.info("%s: logged out", name)
    return secret


async def _revoke(profiles: Profiles, name: str, secret: StoredSecret | None) -> bool | None:
    if not (secret and "revocation" in secret):
        return None
    release = partial(profiles.gate.release, name, "issuer")
    return await revoke(secret, profiles.config.current.network, release)


async def _pick(profiles: Profiles) -> str | None:
    """Return what `auto` takes now, if anything. A tie is refused, so that the default stays."""
    try:
        return await profiles.choose_auto()
    except AuthctlError as error:
        if error.code == "ambiguous":
            raise error.about("nothing was changed") from None
        return None


def _check_variables(profile: Profile) -> None:
    """Refuse a profile that names an unset variable, since its addresses are unknown."""
    if profile.unset:
        message = f"{profile.name} uses ${{{profile.unset}}}, which the daemon's environment lacks"
        raise AuthctlError("bad_input", message)
