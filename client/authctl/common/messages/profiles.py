# mypy: disable-error-code="empty-body"
"""Operations on profiles: adding, choosing, logging in, gateway secrets and checks."""

from typing import Any, Literal, NotRequired, Unpack

from authctl.common.messages import Selection, TypedDict
from authctl.common.messages.lookup import ProfileStatus, Verdict

Part = Literal["headers", "params"]
MAX_LOGIN_WAIT = 3600.0  # seconds, for a device code that lasts so long


class Added(TypedDict):
    check: Verdict | None
    profile: ProfileStatus
    advice: str | None


class AddPlan(TypedDict):
    kind: str
    new: bool
    prompt: str | None  # what the kind calls its secret; None if it takes none
    optional: bool  # it works without one
    holds_one: bool  # of this kind


class Refreshed(ProfileStatus):
    renewed: bool


class Trusted(TypedDict):
    origins: dict[str, str]
    reveal: str | None  # the looser setting that is now in force


class LoggedOut(TypedDict):
    revoked: bool | None  # None if there was nothing to revoke
    shared: NotRequired[bool]
    folders: NotRequired[list[str]]  # still bound to a profile that was removed


def profile_add(
    *,
    name: str,
    kind: str | None = None,
    secret: str | None = None,
    settings: dict[str, Any] | None = None,
    replace: bool = False,
    check: bool = False,
    yes: bool = False,
) -> Added: ...
def profile_plan(*, name: str, kind: str | None = None, replace: bool = False) -> AddPlan: ...
def profile_use(*, name: str, folder: str | None = None, yes: bool = False) -> bool:
    """Say whether that changed the config."""


def profile_refresh(**fields: Unpack[Selection]) -> Refreshed: ...
def profile_probe(*, name: str) -> Verdict: ...
def profile_trust(*, name: str) -> Trusted: ...
def profile_warm(*, name: str) -> None: ...
def profile_logout(*, name: str, yes: bool = False) -> LoggedOut: ...
def profile_remove(*, name: str, yes: bool = False) -> LoggedOut: ...
def profile_set(*, name: str, settings: dict[str, Any]) -> list[str]:
    """Return what is not in force until the user approves it."""


def profile_rename(*, name: str, to: str) -> None: ...
def profile_configure(*, changes: list[list[Any]]) -> None: ...


class LoginStarted(TypedDict):
    url: str
    user_code: str | None


class LoggedIn(TypedDict):
    profile: ProfileStatus


def login_start(
    *,
    name: str,
    settings: dict[str, Any] | None = None,
    client_secret: str | None = None,
    device: bool = False,
    yes: bool = False,
) -> LoginStarted: ...
def login_paste(*, name: str, url: str, text: str) -> None: ...
def login_wait(*, name: str, url: str) -> LoggedIn: ...
def login_cancel(*, name: str, url: str) -> None: ...
def gateway_plan(*, name: str, part: Part, key: str) -> str:
    """Return the key as it will be stored."""


def gateway_set(*, name: str, part: Part, key: str, secret: str) -> str:
    """Return the origin that the value is bound to."""


def gateway_unset(*, name: str, part: Part, key: str, yes: bool = False) -> None: ...


class Settings(TypedDict):
    network: dict[str, str]
    folders: dict[str, str]  # the profile of each bound folder


class Visit(TypedDict):
    origin: str
    proxy: str | None
    error: str | None
    ahead: float | None  # seconds by which our clock is ahead of the server's


class RestartCost(TypedDict):
    harmless: bool


def check_settings() -> Settings: ...
def check_network(*, url: str | None = None) -> list[Visit]: ...
def check_restart() -> RestartCost: ...
