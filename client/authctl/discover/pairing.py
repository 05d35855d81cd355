"""Pair a credential with its address, and say what casts doubt on either."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace

from authctl.common import api
from authctl.common.shell import base_url, holds_grant
from authctl.common.variables import (
    IDENTITY_COMMAND,
    KEY_KINDS,
    KEY_VARIABLES,
    Candidate,
    Result,
    in_variables,
)
from authctl.discover.env_file import IN_A_SCRIPT, Setting
from authctl.errors import AuthctlError

THIS_SHELL = "this shell"
_BASE_URL = "ANTHROPIC_BASE_URL"
# That name, what other tools call it, and misspellings.
_ADDRESS = re.compile(
    r"ANTHROPIC_(?!BEDROCK|VERTEX|FOUNDRY|AWS|GOOGLE)\w*(URL|URI|BASE|HOST|ENDPOINT|SOCKET)"
    r"|CLAUDE_(API_)?(BASE_URL|BASE|URL|ENDPOINT)|_BASE_URL"
)
# Names that may be meant for any vendor.
_ANY_ADDRESS = re.compile(
    r"(API_?)?BASE_?URL|API_?(BASE|URL)|(?=.*(LLM|GATEWAY|ROUTER|PROXY))\w+_(URL|BASE|ENDPOINT)"
)
# Variables that decide where a call goes, each with the place to read about it.
_ROUTING = {
    "ANTHROPIC_CUSTOM_HEADERS": "See: authctl gateway --help",  # they often hold a secret
    "HTTPS_PROXY|ALL_PROXY|NODE_EXTRA_CA_CERTS": "Only [network] counts. See: authctl doctor",
    r"ANTHROPIC_\w*(URL|REGION|RESOURCE|SOCKET|WORKSPACE_ID)|VERTEX_REGION_\w+"
    r"|AWS_(USE_\w+_ENDPOINT|ENDPOINT_URL(_BEDROCK\w*)?)"
    r"|GOOGLE_\w*(LOCATION|REGION|DOMAIN|ENDPOINT)|CLAUDE_CODE_CLIENT_CERT": "No setting takes it.",
}
_MAX_SHOWN = 12


def is_anthropic(url: str | None) -> bool:
    return ((url or "").strip() or api.BASE_URL).rstrip("/").removesuffix("/v1") == api.BASE_URL


def pair(settings: list[Setting], where: str) -> list[Result]:
    """Return the credential that tools would take from these settings, if there is one."""
    variables = {each.name: each.value for each in settings if each.value is not None}
    if where != THIS_SHELL:  # a repository's file must not get a program run
        variables.pop(IDENTITY_COMMAND, None)
    found = in_variables(variables, where)
    if holds_grant(variables):  # then the address is that of our own proxy
        settings = [each for each in settings if each.name != _BASE_URL]
    first = found[0] if found else None
    if not isinstance(first, Candidate):
        unread = [
            each for each in settings if each.doubt and (each.value is None or _holds_key(each))
        ]
        return [_unclear(unread, where)] if unread else found[:1]
    if first.kind in KEY_KINDS:
        first = with_doubts(first, settings)
        unsure = _rival_keys(settings)
    else:
        # A doubt matters only if another value would give another profile.
        unsure = [
            each
            for each in settings
            if each.doubt or re.search(r"(^|\W)\$|\$[({]|`", each.value or "")
            if in_variables(variables | {each.name: "?"}, where)[:1] != [first]
        ]
    if unsure:
        return [_unclear(unsure, where)]
    others = [each.origin for each in found[1:] if isinstance(each, Candidate)]
    notes = [f"Leaving {other}, because tools use the other one first." for other in others]
    return [replace(first, notes=(*notes, *_left_out(first, variables)))]


def with_doubts(key: Candidate, settings: list[Setting]) -> Candidate:
    """Add the reasons, if there are any, to ask the user where this key goes."""
    url = key.settings.get("base_url")
    doubts = []
    for each in filter(_is_address, settings):
        if each.doubt or each.value is None or re.search(r"[$`\s]", each.value.strip()):
            doubts.append(each._replace(doubt=each.doubt or "to a value from outside the file"))
        elif each.value.strip() != url:
            reason = "and then changes it" if each.name == _BASE_URL else "that few tools read"
            doubts.append(each._replace(doubt=reason))
    # A key that is not shaped like Anthropic's may have its address somewhere else.
    if not (url or (key.secret or "").startswith("sk-ant-")):
        doubts += [each for each in settings if each.doubt == IN_A_SCRIPT and _holds_key(each)]
        doubts += [each for each in settings if each.value and _ANY_ADDRESS.fullmatch(each.name)]
        if (in_shell := base_url(os.environ)) and not is_anthropic(in_shell):
            doubts.append(Setting(_BASE_URL, in_shell, THIS_SHELL, "and the file does not"))
    urls = [url, *(each.value for each in doubts)]
    offered = (each.strip() for each in urls if each and re.fullmatch(r" *http[^$`\s]+ *", each))
    return replace(key, doubts=_listed(doubts), addresses=tuple(dict.fromkeys(offered)))


def _rival_keys(settings: list[Setting]) -> list[Setting]:
    """Return the keys and addresses, if there are several keys and it matters which is meant."""
    rivals: list[Setting] = []
    for each in settings:
        # A newer key replaces an older one, unless an address was set for the older.
        if not (each.doubt or any(map(_is_address, rivals))):
            rivals = [older for older in rivals if older.doubt or older.name != each.name]
        if _holds_key(each) or _is_address(each):
            rivals.append(each)
    several = len({each.value for each in rivals if _holds_key(each)}) > 1
    return rivals if several and any(each.doubt or _is_address(each) for each in rivals) else []


def _holds_key(each: Setting) -> bool:
    if each.name == "API_KEY":  # it may be any vendor's
        return "sk-ant-" in (each.value or "")
    return each.name in KEY_VARIABLES and (each.value is None or bool(each.value.strip()))


def _is_address(each: Setting) -> bool:
    """Say whether it may name an address other than Anthropic's."""
    return bool(_ADDRESS.fullmatch(each.name)) and (
        each.value is None or not is_anthropic(each.value)
    )


def _unclear(settings: list[Setting], where: str) -> AuthctlError:
    advice = (
        "Source the file and run `authctl import` if it is a shell script, "
        "or import only the part that you mean"
    )
    if where == THIS_SHELL:
        advice = "Unset the variables that you do not mean"
    message = f"{where}: it is not certain which credential is meant:\n{_listed(settings)}"
    return AuthctlError("bad_input", f"{message}\nNothing was stored or sent. {advice}")


def _listed(settings: list[Setting]) -> str:
    return "\n".join(f"  {each!r}" for each in settings[:_MAX_SHOWN])


def _left_out(found: Candidate, variables: dict[str, str]) -> Iterator[str]:
    """Yield a note for each variable that steers a call and is not among the profile's settings."""
    taken = ["", *found.settings.values(), *(found.settings.get("model_regions") or {}).values()]
    for name, value in variables.items():
        for pattern, advice in _ROUTING.items():
            if re.fullmatch(pattern, name.upper()) and value.strip() not in taken:
                yield f"{name} was left out. {advice}"
