# mypy: disable-error-code="empty-body"
"""Operations on grants."""

from __future__ import annotations

from authctl.common.messages import Selection, TypedDict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import NotRequired, Unpack

    from authctl.common.messages.lookup import AccountStatus, SubscriptionLimit


class Limits(TypedDict):
    budget: NotRequired[float | None]
    period: NotRequired[str | None]
    lifetime: NotRequired[float | None]
    models: NotRequired[Sequence[str] | None]
    rate: NotRequired[float | None]
    cache_retention: NotRequired[str | None]
    default_retention: NotRequired[str | None]
    any_path: NotRequired[bool | None]
    stop_at: NotRequired[float | None]


class NewGrant(Selection, Limits):
    name: str


class NewRun(NewGrant):
    folder: NotRequired[str | None]  # the working folder, also when `profile` is given
    script: NotRequired[str | None]  # what `python` or `node` runs
    named: NotRequired[bool]  # whether the user chose the name
    wraps: NotRequired[bool]  # whether the programs that the caller starts are in this run
    hosts: NotRequired[Sequence[str] | None]  # what its sandbox may reach


class GrantInfo(TypedDict):
    id: str
    name: str
    profile: str
    standing: bool
    created_at: int
    expires_at: int | None
    models: Sequence[str]
    rate: float | None
    budget: float | None
    per: str
    cache_retention: str | None
    any_path: bool
    stop_at: float | None
    inherits: bool  # it has the profile of the grant that it is inside, and moves with that
    inside: str | None  # the id of the run or grant whose budget it also spends
    stand_in: str | None  # the fallback that paid for its last call
    stand_ins: list[str]  # all that have, since the daemon started
    other_payers: list[str]  # it was moved from these, or a run inside it bills them
    pid: int | None
    cwd: str | None
    project: str | None
    script: str | None


class GrantRow(GrantInfo):
    account: AccountStatus | None  # that pays now
    subscription_limits: dict[str, SubscriptionLimit] | None  # of that account
    spent: float | None  # calls in flight included; None if it is unknown
    left: float | None  # of the budget
    per_hour: float
    unpriced: int  # calls that are not in `spent`
    in_flight: int
    waiting: dict[str, int]  # how many calls wait, by reason
    reason: str | None  # why it does not work now
    fix: str | None


class Created(TypedDict):
    grant: GrantInfo
    token: str
    port: int
    socket: str


class ProxySocket(TypedDict):
    socket: str


class Leased(ProxySocket):
    id: str  # in full; users see its first 8 characters
    token: str
    profile: str
    why: str  # as in `status`
    bound_folder: str | None
    variables: dict[str, str]
    is_the_api: bool  # the upstream is Anthropic's own, for each fallback too
    subscription: bool
    plan: str | None
    confined: list[str]  # the tools that the config sandboxes, in any project
    lock: str  # the grant lasts while a process holds the lock on this file
    warning: str | None
    about_limits: list[str]  # such as that a budget is spent already
    fallback: str | None  # the profile that is billed in its place for now


class Ports(TypedDict):
    port: int | None  # None while no standing grant uses it
    address: int


class GrantPage(Ports):
    grants: list[GrantRow]
    next: str | None  # the `after` of the following page
    locked: tuple[str, str | None] | None  # a message and its fix


class Revoked(Ports):
    revoked: int


class Cost(TypedDict):
    total: float | None  # None if it is unknown
    unpriced: int  # calls that are not in the total
    estimated: int  # calls that are in it at an estimate


class Screened(TypedDict):
    keys: list[str]


class Killed(TypedDict):
    grant: GrantInfo
    forced: bool  # it took SIGKILL


# A `[tools.NAME]` table. Each key is a flag of `run`, as argparse names and parses it.
ToolDefaults = dict[str, object]


def grant_create(**grant: Unpack[NewGrant]) -> Created: ...
def grant_lease(**grant: Unpack[NewRun]) -> Leased: ...
def grant_screen(*, texts: dict[str, str]) -> Screened:
    """Say which of the texts hold a secret of the daemon's."""


def grant_started(*, grant: str, pid: int) -> None: ...
def grant_cost(*, grant: str) -> Cost: ...
def grant_socket() -> ProxySocket: ...
def grant_list(*, name: str | None = None, after: str = "") -> GrantPage: ...
def grant_find(*, token: str) -> GrantInfo: ...
def grant_set(
    *, name: str, profile: str | None = None, unset: Sequence[str] = (), **limits: Unpack[Limits]
) -> GrantInfo: ...
def grant_kill(*, name: str) -> Killed: ...
def grant_revoke(*, name: str) -> Revoked: ...
