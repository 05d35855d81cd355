# mypy: disable-error-code="empty-body"
"""Operations behind `share`, `join` and `leave`."""

from authctl.common.messages import Problem, TypedDict


class SharePlan(TypedDict):
    place: str
    shared: bool  # already
    staying: list[str]  # the headers and parameters, which each machine sets for itself


class Shared(TypedDict):
    new: bool  # false if the vault had the secret already
    budget: str  # in words
    before: str | None  # the budget that this replaced


class Offer(TypedDict):
    kind: str
    origins: list[str]
    limits: dict[str, str | float]  # config keys
    digest: str  # `join` takes nothing but what was shown


class Left(TypedDict):
    kept: bool  # the secret is now this machine's alone


class Published(TypedDict):
    problem: Problem | None  # why the vault lacks some of this machine's spending


class MachineSeen(TypedDict):
    """How recent one machine's part of a usage report is."""

    name: str
    published_at: int | None
    out_of_date: bool
    problem: str | None  # why its sums are left out


def fleet_plan(*, name: str) -> SharePlan: ...
def fleet_share(*, name: str, yes: bool = False) -> Shared: ...
def fleet_offer(*, name: str, replace: bool = False) -> Offer: ...
def fleet_join(
    *, name: str, digest: str, replace: bool = False, yes: bool = False, guest: bool = False
) -> None: ...
def fleet_publish() -> Published: ...
def fleet_leave(*, name: str, force: bool = False, yes: bool = False) -> Left: ...
