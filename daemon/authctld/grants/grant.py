"""A grant: the right to use one profile through the proxy."""

import hashlib
import secrets
import shlex
from dataclasses import asdict, dataclass
from typing import Any

from authctl.common.shell import GRANT_PREFIX
from authctld.base.files import too_new
from authctld.usage.policy import GrantLimits

VERSION = 2  # format 1 has no project, cwd, script or pid
_CLOCK_SLACK = 86400  # covers a hardware clock that was set to local time


@dataclass(frozen=True)
class Grant:
    terms: GrantLimits
    profile: str
    created_at: float
    expires_at: float | None = None
    any_path: bool = False
    standing: bool = True  # or it ends with a process
    # These only label a run in `ps`. Its client reports them, so they prove nothing.
    cwd: str | None = None
    script: str | None = None
    pid: int | None = None

    @property
    def id(self) -> str:
        """The short id that users see and type."""
        return self.terms.short_id

    def has_expired(self, now: float) -> bool:
        """Say whether its time is up. It is, if the clock has gone far back since it was made."""
        if self.expires_at is None:
            return False
        return not self.created_at - _CLOCK_SLACK <= now < self.expires_at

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
            ("--cache-retention", terms.cache_retention),
        ]
        words = [word for flag, value in flags if value for word in (flag, value)]
        words += ["--any-path"] * self.any_path
        if self.standing:
            return shlex.join(["authctl", "grant", "create", terms.tool, *words])
        return shlex.join(["authctl", "run", "--name", terms.tool, *words, "--", "TOOL"])

    def to_record(self) -> dict[str, Any]:
        return {"version": VERSION, **asdict(self)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Grant":
        fields = dict(record)
        # A newer grant may have a limit that this version would not enforce.
        if fields.pop("version") not in (1, VERSION):
            raise too_new("this grant")
        terms = fields.pop("terms")
        return cls(GrantLimits(**{**terms, "models": tuple(terms["models"])}), **fields)


def _span(seconds: int) -> str:
    units = (("d", 86400), ("h", 3600), ("m", 60), ("s", 1))
    return next(f"{seconds // size}{unit}" for unit, size in units if seconds % size == 0)


def new_token() -> str:
    return GRANT_PREFIX + secrets.token_hex(24)


def digest(token: bytes) -> str:
    """Return all that is kept of a token. It is random, so a fast, unsalted hash is enough."""
    return hashlib.sha256(token).hexdigest()
