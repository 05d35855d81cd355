# mypy: disable-error-code="empty-body"
"""Operations behind `usage`, `models` and `ask`."""

from collections.abc import Sequence
from typing import Any, NotRequired, Unpack

from authctl.common.messages import TypedDict
from authctl.common.messages.fleet import MachineSeen


class UsageQuery(TypedDict):
    by: NotRequired[Sequence[str]]
    since: NotRequired[str | None]
    until: NotRequired[str | None]
    days: NotRequired[int | None]  # up to `until`, if there is no `since`
    tool: NotRequired[str | None]
    profile: NotRequired[str | None]
    model: NotRequired[str | None]
    all_machines: NotRequired[bool]


class UsagePage(TypedDict):
    since: str
    until: str
    columns: list[str]
    rows: Sequence[Sequence[Any]]
    next: Sequence[str] | None  # the `after` of the following page
    cursor: int | None  # with it, the following page does not run the query again
    warning: str | None
    machines: list[MachineSeen] | None  # with `all_machines`


class ResolvedModel(TypedDict):
    model: str | None


class ModelFacts(TypedDict):
    aliases: list[str]
    default: bool
    price: dict[str, float] | None


class Models(TypedDict):
    default_model: str | None
    prices_date: str
    models: list[ModelFacts]


def usage_report(
    *, after: Sequence[str] = (), cursor: int | None = None, **query: Unpack[UsageQuery]
) -> UsagePage: ...
def usage_model(*, name: str, asked: str) -> ResolvedModel: ...
def usage_models(*, name: str, ids: Sequence[str] = ()) -> Models: ...
