# mypy: disable-error-code="empty-body"
"""Operations on the store's key, and on exports."""

from collections.abc import Sequence

from authctl.common.messages import Problem, TypedDict
from authctl.common.messages.lookup import StoreStatus


class StoreState(StoreStatus):
    problem: Problem | None
    unsaved: Problem | None
    needs_passphrase: bool
    retired_holder: str | None


class KeyHolder(TypedDict):
    kind: str
    available: bool
    reason: str | None  # why it is not available
    unattended: bool
    protects_against: str


class Reset(TypedDict):
    folder: str


class Transfer(TypedDict):
    profiles: list[str]
    moved: list[str]  # logins, which work on one machine only
    shared: list[str]  # of these, an export takes the settings and not the secret


class Exported(Transfer, StoreState):
    pass


class Imported(Transfer):
    spent: list[str]


def store_state() -> StoreState: ...
def store_holders() -> list[KeyHolder]: ...
def store_move(*, holder: str, passphrase: str | None = None) -> StoreState: ...
def store_lock() -> None: ...
def store_unlock(*, passphrase: str | None = None) -> None: ...
def store_reset(*, passphrase: str | None = None) -> Reset: ...
def store_plan_export(*, path: str, only: Sequence[str] = ()) -> Transfer: ...
def store_export(
    *, path: str, passphrase: str, only: Sequence[str] = (), moved: Sequence[str] = ()
) -> Exported: ...
def store_plan_import(*, path: str) -> None: ...
def store_import(
    *, path: str, passphrase: str, replace: bool = False, yes: bool = False
) -> Imported: ...
