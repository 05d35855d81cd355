"""A grant: the right to use one profile through the proxy."""

import contextlib
import hashlib
import os
import secrets
import shlex
from dataclasses import dataclass, field, fields, replace
from typing import Any

from authctl.common.shell import GRANT_PREFIX
from authctl.errors import AuthctlError
from authctld.accounts.account import Account
from authctld.base.files import too_new
from authctld.base.log import log
from authctld.credentials import Signer
from authctld.usage.policy import GrantLimits

VERSION = 3  # each format has added fields that have a default
_MOST_PAYERS = 8
_CLOCK_SLACK = 86400  # covers a hardware clock that was set to local time


@dataclass
class Billing:
    """Who has paid for a grant since the daemon started."""

    stand_in: str | None = None  # the fallback that paid for the last call
    stand_ins: set[str] = field(default_factory=set)
    first_account: str | None = None
    lease: str | None = None  # a file to touch when `stand_in` changes, which `run` watches


@dataclass(frozen=True)
class Grant:
    terms: GrantLimits
    profile: str
    created_at: float
    expires_at: float | None = None
    any_path: bool = False
    standing: bool = True  # or it ends with a process
    hosts: tuple[str, ...] | None = None  # what its sandbox may reach; None if it has none
    account: str | None = None  # the id of the one account that it may bill; "" for the first
    outer: str | None = None  # the key of the run or grant that it was made in
    inherits: bool = False  # its profile is the outer one's, and moves with that
    encloses: bool = True  # it decides who pays for a program that has its token
    wraps: bool = False  # and for all programs below the process that holds it
    owner: tuple[int, float] | None = None  # a pid and its start, for a lease that has no lock
    exposed: bool = False  # it no longer works, since another program may have seen its token
    later_keys: tuple[str, ...] = ()  # of the tokens that `grant create` gave when it was repeated
    other_payers: tuple[str, ...] = ()  # profiles that have paid for a part of its spending
    # These only label a run in `ps`. Its client reports them, so they prove nothing.
    cwd: str | None = None
    script: str | None = None
    pid: int | None = None
    # Not stored. `key` is the hash of its token.
    key: str = field(default="", compare=False)
    billing: Billing = field(default_factory=Billing, compare=False)

    @property
    def id(self) -> str:
        """The short id that users see and type."""
        return self.terms.short_id

    @property
    def is_limited(self) -> bool:
        """Whether it has a limit that a program could go round with the secret itself."""
        terms = self.terms
        others = terms.stop_at, terms.models, terms.requests_per_minute, self.expires_at
        return terms.budget is not None or any(others)

    def has_expired(self, now: float) -> bool:
        """Say whether its time is up. It is, if the clock has gone far back since it was made."""
        if self.expires_at is None:
            return False
        return not self.created_at - _CLOCK_SLACK <= now < self.expires_at

    def within(self, outer: "Grant") -> "Grant":
        """Return it as it works inside `outer`: on both budgets, with the limits that it lacks."""
        theirs, ours = outer.terms, self.terms
        terms = replace(
            ours,
            outer=theirs,
            models=ours.models or theirs.models,
            requests_per_minute=ours.requests_per_minute or theirs.requests_per_minute,
            stop_at=min(filter(None, (ours.stop_at, theirs.stop_at)), default=None),
        )
        payer = outer if self.inherits else self
        return replace(
            self, terms=terms, profile=payer.profile, account=payer.account, billing=payer.billing
        )

    def also_paid_by(self, profile: str) -> "Grant":
        names = tuple(dict.fromkeys((*self.other_payers, profile)))
        return replace(self, other_payers=names[-_MOST_PAYERS:])

    def paid_by(self, signer: Signer) -> None:
        """Note who is about to pay for a request. Raise if that is not the grant's own account."""
        billing, stand_in = self.billing, None
        if signer.profile != self.profile:
            billing.stand_ins.add(stand_in := signer.profile)
        elif problem := self.wrong_account(signer.account):
            raise problem
        if stand_in != billing.stand_in:
            billing.stand_in = stand_in
            log.info("%s is now billed to %s", self.terms.tool, signer.profile)
            if billing.lease:
                with contextlib.suppress(OSError):
                    os.utime(billing.lease)

    def wrong_account(self, now: Account | None) -> AuthctlError | None:
        """Return the refusal if its profile's account is no longer the one that it began on."""
        if self.account is None or now is None:
            return None
        self.billing.first_account = self.account or self.billing.first_account or now.id
        if now.is_same(self.billing.first_account):
            return None
        message = (
            f"{self.profile} is now logged in as {now}, and {self.terms.tool} began on another "
            "account. Log in as before, or let the new account pay"
        )
        return AuthctlError("forbidden", message, f"authctl grant set {self.id} -p {self.profile}")

    def command(self) -> str:
        """Return the command that makes another grant like it, with the same limits."""
        terms = self.terms
        lifetime = self.expires_at and max(round(self.expires_at - self.created_at), 1)
        flags = [
            ("-p", self.profile),
            ("--budget", None if terms.budget is None else f"{terms.budget:.10g}"),
            ("--per", terms.period != "total" and terms.period),
            ("--expires", lifetime and _span(lifetime)),
            *(("--model", model) for model in terms.models),
            ("--rate", terms.requests_per_minute and f"{terms.requests_per_minute:.10g}"),
            ("--stop-at", terms.stop_at and f"{terms.stop_at:g}"),
            ("--cache-retention", terms.cache_retention),
        ]
        words = [word for flag, value in flags if value for word in (flag, value)]
        words += ["--any-path"] * self.any_path
        if self.standing:
            return shlex.join(["authctl", "grant", "create", terms.tool, *words])
        return shlex.join(["authctl", "run", "--name", terms.tool, *words, "--", "TOOL"])

    def to_record(self) -> dict[str, Any]:
        terms = _stored(self.terms, "outer")  # `within` fills that in for each request
        return {"version": VERSION, **_stored(self, "key", "billing"), "terms": terms}

    @classmethod
    def from_record(cls, record: dict[str, Any], key: str = "") -> "Grant":
        values = _with_tuples(record)
        # A newer grant may have a limit that this version would not enforce.
        if values.pop("version") not in range(1, VERSION + 1):
            raise too_new("this grant")
        return cls(GrantLimits(**_with_tuples(values.pop("terms"))), **values, key=key)


def _stored(value: Grant | GrantLimits, *left_out: str) -> dict[str, Any]:
    kept = (each for each in fields(value) if each.name not in left_out)
    return {f.name: getattr(value, f.name) for f in kept if getattr(value, f.name) != f.default}


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if type(value) is list else value for key, value in record.items()}


def _span(seconds: int) -> str:
    units = (("d", 86400), ("h", 3600), ("m", 60), ("s", 1))
    return next(f"{seconds // size}{unit}" for unit, size in units if seconds % size == 0)


def new_token() -> str:
    return GRANT_PREFIX + secrets.token_hex(24)


def digest(token: bytes) -> str:
    """Return all that is kept of a token. It is random, so a fast, unsalted hash is enough."""
    return hashlib.sha256(token).hexdigest()
