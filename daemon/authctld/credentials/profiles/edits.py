"""Changes that users make to profiles. Each keeps the config and the store in step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import trio

from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.config import fields
from authctld.config.schema import AUTO, BUILT_IN, Profile
from authctld.credentials.kinds.kind import Description, Kind
from authctld.credentials.kinds.records import PARTS, STORED, Origins, StoredSecret
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.oauth.endpoint import revoke
from authctld.credentials.profiles import DEFAULT, Found, Profiles, find
from authctld.credentials.store.store import Changes

ConfigChanges = dict[tuple[str, ...], Any]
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
    """The change that records the user's agreement, if this credential needs one."""
    if not profiles.needs_consent(about):
        return {}
    if not agreed:
        raise AuthctlError("needs_consent", f"{name} is a Claude subscription")
    return {("allow_subscription",): True}


def kind_to_add(profiles: Profiles, name: str, kind: str | None, replacing: bool) -> str:
    """The checks of `add` that need no secret."""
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


def draft(
    profiles: Profiles, name: str, settings: Mapping[str, Any], secret: StoredSecret | None = None
) -> Draft:
    """The profile as it would be with `settings`, in which None removes a key."""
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
    """For trying a secret that is not stored yet. A gateway's that is lacking must not stop it."""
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
    """Raises if the kind refuses it. What it merely lacks is left for `status` to say."""
    found = await find(new.kind)
    if found.problem and found.problem.code == "bad_input":
        raise found.problem
    return found


def check_login_is_new(profiles: Profiles, name: str, secret: StoredSecret) -> None:
    """Two copies of a rotating login end it, and so does going back to a spent token."""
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


async def install(profiles: Profiles, new: Draft, optional: ConfigChanges | None = None) -> None:
    """Inside `editing` of the profile and its dependents. It becomes the default if there is none.

    `optional` are changes to the config that it works without.
    """
    profile, about, records = new.kind.profile, new.kind.describe(), profiles.records
    name, secret, optional = profile.name, new.secret, dict(optional or {})
    if secret is not None:
        check_login_is_new(profiles, name, secret)
        secret = {**secret, "kind": profile.kind, "origins": about.origins}
    stored = records.secrets.changes({name: secret}) | records.rotations.changes({name: None})
    stored |= records.exchanged.changes(dict.fromkeys(profiles.with_dependents(name)))
    if sharing := profiles.shared(name):
        if secret is None:
            profiles.check_not_shared(name)
        stored |= sharing.replaced(new.kind, secret)
    if about.base_url and becomes_default(profiles, name):
        optional["default_profile",] = name
        stored |= profiles.choices.changes({DEFAULT: name})
    await save_both(profiles, stored, new.changes, optional)
    log.info("%s: stored a new credential", name)


async def save_both(
    profiles: Profiles,
    stored: Changes,
    needed: ConfigChanges,
    optional: ConfigChanges | None = None,
) -> None:
    config, store = profiles.config, profiles.store
    before = {key: store.get(*key) for key in stored}
    with trio.CancelScope(shield=True):
        # The secret first: a crash between the two writes must not lose a login.
        await store.commit(stored)
        try:
            try:
                await config.edit(needed | (optional or {}))
            except AuthctlError:
                if config.preview(needed) != config.current:
                    raise
        except AuthctlError:
            await store.keep(before)
            raise


def becomes_default(profiles: Profiles, name: str) -> bool:
    """Only a new profile takes the place of one that is gone: a rotated secret is no choice."""
    chosen = profiles.chosen()
    return chosen is None or not profiles.all.keys() & {chosen, name}


async def use(profiles: Profiles, name: str, folder: str | None, changes: ConfigChanges) -> None:
    """`changes` holds the user's consent, if that is needed."""
    picked = None
    if name == AUTO and not folder:
        profiles.store.check_open()  # it holds the choice that `auto` has to forget
        picked = await _pick(profiles)
    async with profiles.editing():
        if folder:
            written = profiles.config.spelled().get("folders", {})
            keys = [key for key in written if fields.folder(key) == folder] or [folder]
            # `use auto --here` takes the binding away.
            changes = changes | {("folders", key): None if name == AUTO else name for key in keys}
        else:
            changes = changes | {("default_profile",): name}
        await profiles.config.edit(changes)
        if not folder and not profiles.choices.locked:
            await profiles.choices.keep({DEFAULT: name, AUTO: picked})
    if picked:
        log.info("auto chose %s", picked)


async def configure(profiles: Profiles, changes: ConfigChanges) -> None:
    async with profiles.editing():
        await profiles.config.edit(changes)


async def trust(profiles: Profiles, name: str) -> Origins:
    """Approve where the config now sends the stored secrets, and return those origins."""
    records, sharing = profiles.records, profiles.shared(name)
    async with profiles.editing(*profiles.with_dependents(name)):
        _check_variables(profiles.get(name))
        shared = await sharing.trust(name) if sharing else {}
        origins = profiles.kind(profiles.get(name)).describe().origins
        approved: dict[tuple[str, str], Any] = {}
        for section in (records.secrets, records.gateways, records.exchanged):
            if record := section.get(name):
                approved[section.name, name] = {**record, "origins": origins}
        if not (approved or sharing):
            raise AuthctlError("missing", f"{name} has no stored secret to approve")
        await profiles.store.commit(approved)
    log.info("%s: approved %s", name, ", ".join((shared | origins).values()))
    return shared | origins


async def logout(profiles: Profiles, name: str) -> bool | None:
    """Forget the secret. Returns whether its issuer revoked it; None if there is no way to ask."""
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
    async with profiles.editing(*profiles.with_dependents(name)):
        secret = await _forget(profiles, name, {})
    revoked = await _revoke(profiles, latest or secret)
    if sharing and (obstacle := await sharing.publish(name)):
        message = (
            f"{name} is logged out here{', and revoked' if revoked else ''}. The other machines "
            f"are told once this is fixed: {obstacle.message}"
        )
        raise AuthctlError("vault", message, obstacle.fix)
    return revoked


async def remove(profiles: Profiles, name: str) -> bool | None:
    """Log out and delete the profile. A choice of it stays, so that no other is billed instead."""
    async with profiles.editing(name):
        profiles.check_not_shared(name)
        changes: ConfigChanges = {("profiles", name): None}
        for other in profiles.all.values():
            if name in other.depends_on:
                message = f"{other.name} gets its identity from {name}"
                raise AuthctlError("bad_input", message, f"authctl remove {other.name}")
            if name in other.fallback:
                rest = [each for each in other.fallback if each != name]
                changes["profiles", other.name, "fallback"] = rest or None
        secret = await _forget(profiles, name, changes)
    return await _revoke(profiles, secret)


async def _forget(profiles: Profiles, name: str, changes: ConfigChanges) -> StoredSecret | None:
    if name in BUILT_IN:
        message = f"{name} is built in, and authctl never touches the credential that it reads"
        raise AuthctlError("bad_input", message, "authctl use PROFILE")
    records = profiles.records
    own = (records.secrets, records.gateways, records.exchanged, records.rotations)
    if not any(section.get(name) for section in own):
        profiles.get(name)
    secret = records.secrets.get(name)
    gone = records.exchanged.changes(dict.fromkeys(profiles.with_dependents(name)))
    gone |= {(section.name, name): None for section in own}
    if sharing := profiles.shared(name):
        gone |= sharing.replaced(profiles.kind(profiles.get(name)), None)
    if changes:
        profiles.config.check_writable(changes)
        await save_both(profiles, gone, changes)
    else:
        await profiles.store.commit(gone)
    log.info("%s: logged out", name)
    return secret


async def _revoke(profiles: Profiles, secret: StoredSecret | None) -> bool | None:
    if not (secret and "revocation" in secret):
        return None
    return await revoke(secret, profiles.config.current.network)


async def _pick(profiles: Profiles) -> str | None:
    """What `auto` takes now, if anything. A tie is refused, or a default would give way to none."""
    try:
        return await profiles.choose_auto()
    except AuthctlError as error:
        if error.code == "ambiguous":
            raise error.about("nothing was changed") from None
        return None


def _check_variables(profile: Profile) -> None:
    """Where one is unset, nobody knows the profile's addresses."""
    if profile.unset:
        message = f"{profile.name} uses ${{{profile.unset}}}, which the daemon's environment lacks"
        raise AuthctlError("bad_input", message)
