"""A shared profile as the vault holds it. What is read is checked: others can write there."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from authctl.common import api
from authctl.common.amounts import dollars
from authctl.common.text import MAX_SECRET
from authctld.base import urls
from authctld.base.clock import Expiry, Moment
from authctld.base.vault_data import checking, count
from authctld.config import fields, schema
from authctld.config.schema import Profile
from authctld.credentials.kinds.records import StoredSecret
from authctld.credentials.kinds.table import KINDS
from authctld.credentials.store.secrets import plain

VERSION = 1
BUDGET = ("budget", "budget_per")
LIMITS = (*BUDGET, "reveal")
# The lease on an entry that may be out of date, because the vault was put back to an older state.
RESTORED = "restored"
SHAREABLE = {name: kind.spec.shareable for name, kind in KINDS.items() if kind.spec.shareable}
_LOGIN = {"issuer": urls.base_url, "token_url": urls.secure_url}


class Terms(NamedTuple):
    """Where the secret goes, and how. A machine uses only terms that its user has approved."""

    kind: str
    settings: dict[str, Any]  # config keys
    login: dict[str, Any]  # the addresses that a login itself remembers


class Content(NamedTuple):
    generation: tuple[int, int]  # how often a user has replaced it, and the refreshes since
    terms: Terms
    limits: dict[str, Any]  # the config keys in LIMITS
    secret: dict[str, Any] | None  # None after a logout


class Entry(NamedTuple):
    id: str  # tells a share from an earlier one of the same name
    content: Content
    members: tuple[str, ...] = ()
    edits: tuple[str, ...] = ()  # the ids of the latest, so that none is applied twice
    # The access token's seconds left when this was written, and its whole lifetime.
    seconds: tuple[float, float] | None = None
    lease: str | None = None  # the id of the one attempt that may spend the refresh token
    holder: str | None = None  # the name of its machine
    doubt: str | None = None  # a machine that may already have spent the refresh token
    refused: str | None = None  # the issuer's error
    heir: str | None = None  # the attempt by which the last machine took the secret back

    def expiry(self, age: float, asked: Moment) -> Expiry | None:
        """Return the token's end on our clocks. A read begun at `asked` found it `age` s old."""
        if self.seconds is None:
            return None
        left, lifetime = self.seconds
        return Expiry.after(left - age, asked)._replace(lifetime=lifetime)


def setting_keys(kind: str) -> tuple[str, ...]:
    return ("base_url", *SHAREABLE[kind].settings)


def terms_of(profile: Profile, record: StoredSecret) -> Terms:
    values = {"base_url": profile.base_url, **profile.options}
    settings = {key: values[key] for key in setting_keys(profile.kind) if values.get(key)}
    login = {key: value for key, value in record.items() if key in (*_LOGIN, "revocation")}
    return Terms(profile.kind, settings, login)


def budget_of(profile: Profile) -> dict[str, Any]:
    usual = Profile(profile.name, profile.kind)
    return {k: getattr(profile, k) for k in BUDGET if getattr(profile, k) != getattr(usual, k)}


def budget_in(limits: Mapping[str, Any]) -> dict[str, Any]:
    return {key: limits[key] for key in BUDGET if key in limits}


def budget_text(limits: Mapping[str, Any]) -> str:
    per = f" a {limits['budget_per']}" if "budget_per" in limits else ""
    return dollars(limits["budget"]) + per if "budget" in limits else "unlimited"


def secret_of(kind: str, record: Mapping[str, Any]) -> dict[str, Any]:
    return {key: record[key] for key in SHAREABLE[kind].secret if record.get(key)}


def origins_of(terms: Terms) -> list[str]:
    """Return each origin that the terms name."""
    named = [*terms.settings.items(), *terms.login.items()]
    named += terms.login.get("revocation", {}).items()
    addresses = (value for key, value in named if key.endswith("url") or key == "issuer")
    return list(dict.fromkeys(map(api.origin, addresses)))


def encode(entry: Entry, replaces: int) -> dict[str, Any]:
    """Return what is written over the vault's version `replaces`."""
    data = {"version": VERSION, "replaces": replaces, **entry._asdict(), **entry.content._asdict()}
    del data["content"]
    return data | {"terms": entry.content.terms._asdict()}


def decode(data: dict[str, Any], version: int) -> Entry:
    with checking(data, "its entry", VERSION):
        terms = _terms(data["terms"])
        edits, refreshes = map(count, data["generation"])
        limits = _checked(data["limits"], {key: schema.PROFILE[key] for key in LIMITS})
        secret = None if data["secret"] is None else _secret(terms.kind, data["secret"])
        seconds = None
        if data["seconds"] is not None:
            left, lifetime = map(fields.amount, data["seconds"])
            seconds = min(left, lifetime), lifetime
        if secret and ("access_token" in secret) != (seconds is not None):
            raise ValueError
        entry = Entry(
            fields.name(data["id"]),
            Content((edits, refreshes), terms, limits, secret),
            fields.names(data["members"]),
            fields.names(data["edits"]),
            seconds,
            *(None if data[key] is None else fields.name(data[key]) for key in Entry._fields[5:]),
        )
        if data["replaces"] != version - 1:  # an old one, written again by something else
            seconds = seconds and (0.0, seconds[1])
            entry = entry._replace(seconds=seconds, lease=RESTORED, holder=None)
        return entry


def _terms(data: dict[str, Any]) -> Terms:
    if (kind := data["kind"]) not in SHAREABLE:
        raise ValueError
    own = KINDS[kind].spec.keys
    known = {**schema.PROFILE, **own.fields}
    settings = _checked(data["settings"], {key: known[key] for key in setting_keys(kind)})
    own.build(**{key: value for key, value in settings.items() if key in own.fields})
    return Terms(kind, settings, _checked(data["login"], {**_LOGIN, "revocation": _revocation}))


def _revocation(data: dict[str, Any]) -> dict[str, str]:
    return {"url": urls.secure_url(data["url"]), "client_id": fields.text(data["client_id"])}


def _secret(kind: str, data: dict[str, Any]) -> dict[str, Any]:
    keys = SHAREABLE[kind].secret
    is_clean = all(len(t) <= MAX_SECRET and re.fullmatch("[ -~]+", t) for t in plain(data).values())
    if not (is_clean and keys[0] in data and data.keys() <= set(keys)):
        raise ValueError
    return data


def _checked(data: dict[str, Any], checks: Mapping[str, Any]) -> dict[str, Any]:
    return {key: checks[key](value) for key, value in data.items()}
