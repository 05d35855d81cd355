"""What `status` says about one profile."""

from typing import NamedTuple, cast

from authctl.common.messages.lookup import ProfileStatus
from authctl.errors import AuthctlError
from authctld.accounts.account import Account
from authctld.base.clock import Moment
from authctld.credentials.broker import state as rules
from authctld.credentials.broker.renewer import Renewer
from authctld.credentials.kinds.kind import Description

_SHORTEST_KEY = 20  # of which four characters give nothing away
_SWITCH_SHOWN_FOR = 86400.0


class Status(NamedTuple):
    row: ProfileStatus
    about: Description
    is_blocked: bool  # nothing is served or renewed until the user acts
    is_rejected: bool  # by the API, and no renewal has brought another credential yet
    unsaved: AuthctlError | None  # a login that a stop would lose
    version: object  # changes with the token or its expiry
    fallbacks: list[str]  # those that the proxy may use in its place
    account: Account | None


def describe(renewer: Renewer, fallbacks: list[str], now: Moment) -> Status:
    state, about, trouble = renewer.state, renewer.state.about, renewer.kind.trouble()
    blocked = rules.blocked(state)
    credential = None if blocked else state.credential
    if trouble and trouble.code == "retrying":  # the state has that one while it matters
        trouble = None
    refusal = trouble if trouble and trouble.code == "needs_login" else None
    problem = blocked or refusal or rules.problem(state, now) or renewer.standing.held(None, now)
    told = problem or trouble
    reason, until = told.message if told else None, None
    if problem and problem.code == "cooling_down":
        until = round(now.wall + (problem.retry_after or 0))
    elif problem and problem.code == "retrying":
        until = round(now.wall + max(state.pacing.scheduled - now.steady, 0))
    elif not told and about.base_url is None:
        reason = "it goes to no API, and only gives another profile its identity"
    elif not told and (credential is None or rules.has_expired(state, now)):
        reason = "a token will be fetched on the next use"
    row = ProfileStatus(
        name=state.name,
        kind=renewer.profile.kind,
        state=problem.code if problem else "ready",
        expires_at=credential.expiry.unix(now) if credential and credential.expiry else None,
        verified_at=None,
        reason=reason,
        fix=told.fix if told else None,
        until=until,
        base_url=about.base_url,
        renews=about.renews,
        fallback=list(renewer.profile.fallback),
    )
    is_token = about.scheme == "oauth" or (credential and credential.dialect and about.renews)
    if credential and not is_token and len(key := credential.secret.reveal()) >= _SHORTEST_KEY:
        row["last_four"] = key[-4:]
    if state.credential:
        renewer.standing.describe(row, now)
    if about.plan:
        row.setdefault("account", {})["plan"] = about.plan
    if about.login_ends:
        row["login_expires_at"] = int(about.login_ends)
    if renewer.switch and now.wall - renewer.switch[1] < _SWITCH_SHOWN_FOR:
        row["account_change"] = {"previous": str(renewer.switch[0]), "at": int(renewer.switch[1])}
    unsaved = trouble.about(state.name) if trouble and trouble.code == "not_saved" else None
    found = (trouble, credential and renewer.kind.ending(credential))
    coming = [each for each in found if each and not (problem and each.message == reason)]
    if coming and (credential or unsaved):
        warnings = row.setdefault("warnings", [])
        warnings += [{"code": e.code, "message": e.message, "fix": e.fix} for e in coming]
    version = credential and (credential.generation, credential.expiry)
    row, account = cast(ProfileStatus, {**row, **about.details}), renewer.standing.account
    return Status(row, about, bool(blocked), state.rejected, unsaved, version, fallbacks, account)
