# mypy: disable-error-code="empty-body"
"""Operations on the store's key, and on exports."""

from collections.abc import Sequence

from authctl.common.messages import Problem, TypedDict, operation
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


@operation("store.state")
def store_state() -> StoreState: ...


@operation("store.holders")
def store_holders() -> list[KeyHolder]: ...


@operation("store.move")
def store_move(*, holder: str, passphrase: str | None = None) -> StoreState: ...


@operation("store.lock")
def store_lock() -> None: ...


@operation("store.unlock")
def store_unlock(*, passphrase: str | None = None) -> None: ...


@operation("store.reset")
def store_reset(*, passphrase: str | None = None) -> Reset: ...


@operation("store.plan_export")
def store_plan_export(*, path: str, only: Sequence[str] = ()) -> Transfer: ...


@operation("store.export")
def store_export(
    *, path: str, passphrase: str, only: Sequence[str] = (), moved: Sequence[str] = ()
) -> Exported: ...


@operation("store.plan_import")
def store_plan_import(*, path: str) -> None: ...


@operation("store.import")
def store_import(
    *, path: str, passphrase: str, replace: bool = False, yes: bool = False
) -> Imported: ...
