"""A tool may not loosen a limit that binds it. An agent would, since a 402 says how."""

from collections.abc import Sequence

from authctl.errors import AuthctlError
from authctld.config.schema import CEILINGS, Config, Profile
from authctld.grants.grant import Grant

KEYS = (*CEILINGS, "budget_per")  # of a profile
# Ceilings, of which None is the highest; and the period of the first, which is the budget.
_Limits = tuple[tuple[float | None, ...], str]


def check_grant(runs: Sequence[Grant], old: Grant, new: Grant, config: Config) -> Grant:
    """Return `new`, unless it loosens one of `runs`, which the caller is in."""
    before, after = set(old.terms.models), set(new.terms.models)
    left = config.profiles.get(old.profile) if new.profile != old.profile else None
    if any(run.key == old.key for run in runs) and (
        _is_looser(_of_grant(old), _of_grant(new))
        or (before and not (after and after <= before))
        or new.any_path > old.any_path
        or (left and any(each is not None for each in _of_profile(left)[0]))
    ):
        raise _refusal(old.terms.tool)
    return new


def check_standing(runs: Sequence[Grant]) -> None:
    """Raise if one of `runs` has a limit, which would not bind a new standing grant."""
    for run in runs:
        if run.is_limited:
            raise _refusal(run.terms.tool)


def check_profiles(runs: Sequence[Grant], old: Config, new: Config) -> None:
    """Raise if `new` loosens a profile that may pay for one of `runs`."""
    own = [old.profiles[run.profile] for run in runs if run.profile in old.profiles]
    for name in (name for profile in own for name in (profile.name, *profile.fallback)):
        before, after = old.profiles.get(name), new.profiles.get(name)
        if before and after and _is_looser(_of_profile(before), _of_profile(after)):
            raise _refusal(f"the profile {name}")


def _of_grant(grant: Grant) -> _Limits:
    terms = grant.terms
    return (terms.budget, terms.stop_at, terms.requests_per_minute, grant.expires_at), terms.period


def _of_profile(profile: Profile) -> _Limits:
    return tuple(getattr(profile, key) for key in CEILINGS), profile.budget_per


def _is_looser(old: _Limits, new: _Limits) -> bool:
    if old[0][0] is not None and old[1] != new[1]:  # another period counts other spending
        return True
    return any(a is not None and (b is None or b > a) for a, b in zip(old[0], new[0], strict=True))


def _refusal(owner: str) -> AuthctlError:
    message = f"this would loosen a limit of {owner}, which binds the run that this command is in"
    return AuthctlError("forbidden", f"{message}. The run's owner can do it from outside the run")
