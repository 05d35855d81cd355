# mypy: disable-error-code="empty-body"
"""The public operations. docs/protocol.md is their contract."""

from __future__ import annotations

from authctl.common.messages import Empty, Problem, Selection, TypedDict

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NotRequired, Unpack

    from authctl.common.codes import State


class LookUp(Selection):
    rejected: NotRequired[str | None]  # a generation that drew a 401


class Served(TypedDict):
    profile: str
    expires_at: int | None
    generation: str


class Headers(Served):
    headers: dict[str, str]
    base_url: str
    params: dict[str, str]
    needs_proxy: NotRequired[bool]


class Token(Served):
    token: str


class Verdict(TypedDict):
    """What the API said about a credential."""

    accepted: bool
    status: int | None
    words: str
    possible: bool  # false if this profile's API has no free call to try


class RateLimit(TypedDict):
    limit: int
    remaining: int
    reset_at: int | None


class SubscriptionLimit(TypedDict):
    used_percent: float
    reset_at: int | None
    seen_at: int  # when a reply said so


class AccountStatus(TypedDict):
    id: NotRequired[str]
    email: NotRequired[str]
    organization: NotRequired[str]  # its name, or else its id
    plan: NotRequired[str]


class AccountChange(TypedDict):
    previous: str
    at: int


class ProfileBudget(TypedDict):
    dollars: float
    per: str
    spent: float | None


class ProfileStatus(TypedDict):
    name: str
    kind: str
    state: State
    expires_at: int | None
    verified_at: int | None
    reason: str | None
    fix: str | None
    until: int | None
    base_url: str | None
    renews: bool
    fallback: list[str]
    warnings: NotRequired[list[Problem]]  # what will break, although the state may be `ready`
    account: NotRequired[AccountStatus]
    account_change: NotRequired[AccountChange]  # within the last day
    login_expires_at: NotRequired[int]  # after which no renewal works
    subscription_limits: NotRequired[dict[str, SubscriptionLimit]]  # five_hour and seven_day
    cooldowns: NotRequired[dict[str, int]]  # until when, for each model or path that is refused
    last_four: NotRequired[str]  # of a key, to match against the Console
    reveal: NotRequired[str]  # ask or never, as it is in force
    budget: NotRequired[ProfileBudget]
    rate_limits: NotRequired[dict[str, RateLimit]]  # from the API's latest reply
    rate_limits_at: NotRequired[int]
    shared: NotRequired[str]  # the vault's origin
    identity_profile: NotRequired[str]
    config_dir: NotRequired[str]
    refresh: NotRequired[str]
    probe: NotRequired[Verdict]  # added by `status --probe`


class Selected(TypedDict):
    profile: str
    why: str  # requested, folder, default or auto
    folder: str | None
    stand_in: NotRequired[str | None]  # the fallback that is used for now
    grant_profile: NotRequired[str]  # that of the caller's grant, which its plain tools bill
    refusal: NotRequired[Problem]  # why that grant refuses the caller's messages


class DaemonStatus(TypedDict):
    pid: int
    version: str
    socket: str


class StoreStatus(TypedDict):
    key_holder: str
    protects_against: str | None


class Status(TypedDict):
    daemon: DaemonStatus
    default_profile: str
    selected: Selected | None
    profiles: list[ProfileStatus]
    store: StoreStatus
    problems: list[Problem]


def get_headers(**fields: Unpack[LookUp]) -> Headers: ...
def get_token(**fields: Unpack[LookUp]) -> Token: ...
def report(*, generation: str, status: int, retry_after: float | None = None) -> Empty: ...
def get_status(**fields: Unpack[Selection]) -> Status: ...
