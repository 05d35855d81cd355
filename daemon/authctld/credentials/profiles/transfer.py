"""Take profiles to another machine. A login that rotates is moved: two copies would end both."""

import contextlib
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from secrets import token_hex
from typing import Any, cast

import trio

from authctl.common.messages.store import Imported, Transfer
from authctl.errors import AuthctlError
from authctld.base.clock import Expiry
from authctld.base.files import read_bytes, write_atomic
from authctld.base.log import log
from authctld.base.peer import NOBODY, Peer
from authctld.base.secret import Secret
from authctld.config.schema import BUILT_IN, Profile, how_used
from authctld.credentials.kinds.kind import Description
from authctld.credentials.kinds.records import StoredSecret
from authctld.credentials.naming import naming
from authctld.credentials.profiles import Profiles, edits, find
from authctld.credentials.profiles.transaction import ConfigChanges
from authctld.credentials.store import passphrase
from authctld.credentials.store.envelope import EXPORT, MAX_ARCHIVE, Archive, Envelope
from authctld.credentials.store.holder import damaged
from authctld.credentials.store.store import Changes, Section


def plan(profiles: Profiles, path: Path, only: Sequence[str]) -> Transfer:
    """Which profiles an export would hold, and which of them it would take from this machine."""
    if problem := profiles.config.problem:
        raise problem.with_traceback(None)
    if os.path.lexists(path):
        message = f"{path} exists, and an earlier export may hold a login's only copy"
        raise AuthctlError("exists", f"{message}. Pick another name")
    if not path.parent.is_dir():
        raise AuthctlError("bad_input", f"there is no folder {path.parent}")
    for name in set(only) & BUILT_IN.keys():
        raise AuthctlError("bad_input", f"{name} is built in, and belongs to this machine")
    names = [name for name in dict.fromkeys(only or profiles.all) if name not in BUILT_IN]
    if not names:
        raise AuthctlError("missing", "there is no profile to export", "authctl add PROFILE")
    for profile in map(profiles.get, names):
        for other in (*profile.fallback, *profile.depends_on):
            if other not in names and other not in BUILT_IN:
                raise AuthctlError("bad_input", f"{profile.name} needs {other}; export both")
        try:
            profiles.levels.check(profile.name)
        except AuthctlError as error:
            message = f"nothing was exported: {error.message}. Choose other profiles with --only"
            raise AuthctlError(error.code, message) from None
    moved = [name for name in names if _rotates(profiles.records.secrets.get(name))]
    return {"profiles": names, "moved": moved, "shared": list(filter(profiles.shared, names))}


async def export(
    profiles: Profiles,
    path: Path,
    phrase: Secret,
    only: Sequence[str],
    agreed_to_move: Sequence[str],
    peer: Peer = NOBODY,
) -> Transfer:
    names = plan(profiles, path, only)["profiles"]
    key = await passphrase.new_key(phrase)
    for name in names:  # not inside `editing`, where a question would hold up other edits
        await profiles.gate.ask(name, "export", peer)
    async with profiles.editing(*names, may_destroy=True) as edit:
        planned = plan(profiles, path, names)
        if not set(planned["moved"]) <= set(agreed_to_move):
            raise AuthctlError("changed", "a login was added meanwhile; run the export again")
        data = _gather(profiles, names, peer).seal(key)
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(_write, path, data)
            for hold in (False, True):
                for name in planned["moved"]:
                    profiles.set_secret(edit, name, None)
                try:
                    await edit.commit(hold=hold)
                    break
                except AuthctlError as error:
                    # If nobody knows what the store's file holds, the archive has to stay.
                    if not profiles.store.unsaved:
                        raise _withdrawn(path, error.message) from None
    log.info("exported %s; moved away: %s", ", ".join(names), ", ".join(planned["moved"]) or "none")
    return planned


async def read(profiles: Profiles, path: Path) -> bytes:
    """Return the archive's bytes, checked as far as they can be without the passphrase."""
    profiles.store.check_open()
    with naming(path):
        if (data := await trio.to_thread.run_sync(read_bytes, path, MAX_ARCHIVE)) is None:
            raise AuthctlError("missing", "there is no such file")
        Envelope.from_bytes(data, EXPORT)
    return data


async def bring_in(
    profiles: Profiles, path: Path, phrase: Secret, *, agreed: bool, replace: bool
) -> Imported:
    records, data = profiles.records, await read(profiles, path)
    with naming(path):
        found = await Archive.open(data, phrase)
        names = list(found.profiles)
        for name in names:
            edits.check_new_name(name)
        ours = _tables(profiles)
        changes: ConfigChanges = {
            ("profiles", n): t | how_used(ours.get(n, {})) for n, t in found.profiles.items()
        }
        secrets = _secrets(profiles, found)
        new = profiles.config.preview(changes).profiles
        abouts = {name: await _describe(profiles, new[name], secrets.get(name)) for name in names}
    async with profiles.editing(*names, may_destroy=replace) as edit:
        # Once it has been renewed here, the archive's copy of a login is spent.
        spent = records.imports.get(found.id) or []
        secrets = {name: secret for name, secret in secrets.items() if name not in spent}
        # A secret of ours stays where the archive has none in its place.
        extras: dict[str, Any] = found.records.get(records.gateways.name, {})
        extras = {name: extras[name] for name in names if extras.get(name)}
        stored = records.secrets.changes(secrets) | records.gateways.changes(extras)
        if not replace and (taken := _conflicts(profiles, found, stored)):
            message = f"nothing was imported, because it would replace {', '.join(taken)}"
            fix = f"authctl import {shlex.quote(str(path))} --replace"
            raise AuthctlError("exists", message, fix)
        for name in names:
            changes |= edits.consent(profiles, name, abouts[name], agreed)
        for name, secret in secrets.items():
            profiles.check_not_shared(name)
            edits.check_new_login(profiles, name, secret.get("refresh_token"))
            profiles.set_secret(edit, name, secret)
        notes: dict[str, Any] = found.records.get(records.rotations.name, {})
        edit.put(records.rotations, {name: notes.get(name) for name in secrets})
        edit.put(records.gateways, extras)
        if moved := [name for name in names if _rotates(secrets.get(name))]:
            edit.put(records.imports, {found.id: moved})
        if found.default_profile in names:
            edits.offer_as_default(profiles, edit, found.default_profile)
        edit.settings |= changes
    log.info("imported %s", ", ".join(names))
    return {"profiles": names, "moved": moved, "shared": [], "spent": spent}


def _rotates(secret: StoredSecret | None) -> bool:
    return bool(secret and secret.get("refresh_token"))


def _tables(profiles: Profiles) -> dict[str, Any]:
    """As the file spells them, so that no variable's value is exported in place of its name."""
    return dict(profiles.config.spelled().get("profiles", {}))


def _gather(profiles: Profiles, names: Sequence[str], peer: Peer) -> Archive:
    records, tables, default = profiles.records, _tables(profiles), profiles.chosen()
    if not tables.keys() >= set(names):
        raise AuthctlError("changed", "the config changed meanwhile; run the export again")
    sections: list[Section[Any]] = [records.secrets, records.rotations, records.gateways]
    held: dict[str, dict[str, Any]] = {section.name: {} for section in sections}
    for name in names:
        if (level := profiles.levels.level(name)) != profiles.all[name].reveal:
            tables[name]["reveal"] = level  # a stricter one that is still in force
        # A shared profile's secret stays out: `join` brings it.
        tables[name] |= {"shared": True} if profiles.shared(name) else {}
        own = sections[2:] if profiles.shared(name) else sections
        found = {section.name: record for section in own if (record := section.get(name))}
        for section, record in profiles.gate.release(name, "export", found, peer).items():
            held[section][name] = record
    tables = {name: tables[name] for name in names}
    return Archive(token_hex(16), default if default in names else None, tables, held)


def _write(path: Path, data: bytes) -> None:
    if len(data) > MAX_ARCHIVE:
        raise AuthctlError("too_large", "that is too much for one archive; pick some with --only")
    try:
        write_atomic(path, data)
        if read_bytes(path, MAX_ARCHIVE) != data:
            raise AuthctlError("not_saved", "it does not read back as it was written")
    except OSError as error:
        raise _withdrawn(path, f"cannot write {path} ({error.strerror})") from None
    except AuthctlError as error:
        raise _withdrawn(path, error.about(str(path)).message) from None


def _withdrawn(path: Path, cause: str) -> AuthctlError:
    """Take back an archive whose logins are staying here."""
    with contextlib.suppress(OSError):
        os.unlink(path)
    leftover = f". Delete {path}" if os.path.lexists(path) else ""
    return AuthctlError("not_saved", f"nothing was exported: {cause}{leftover}")


def _secrets(profiles: Profiles, found: Archive) -> dict[str, StoredSecret]:
    secrets = {}
    for name, record in found.records.get(profiles.records.secrets.name, {}).items():
        if not (isinstance(record.get("kind"), str) and isinstance(record.get("origins"), dict)):
            raise damaged()
        match record.get("expiry"):
            case [int() | float() as wall, _, life]:  # another machine's steady clock is no use
                record["expiry"] = list(Expiry.at(wall, profiles.clock())._replace(lifetime=life))
        if name in found.profiles:
            secrets[name] = cast(StoredSecret, record)
    return secrets


async def _describe(profiles: Profiles, new: Profile, secret: StoredSecret | None) -> Description:
    secret = secret if secret and secret["kind"] == new.kind else None
    kind = profiles.trial(new, secret)
    try:
        return (await find(kind)).about if secret else kind.describe()
    except (KeyError, TypeError, ValueError, AttributeError):
        raise damaged() from None


def _conflicts(profiles: Profiles, found: Archive, stored: Changes) -> list[str]:
    store, tables = profiles.store, _tables(profiles)
    differing = {name for name, table in found.profiles.items() if tables.get(name, table) != table}
    differing |= {key[1] for key, record in stored.items() if store.get(*key) not in (None, record)}
    return sorted(differing)
