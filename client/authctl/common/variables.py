"""A credential that was found, and those among a set of variables."""

import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from authctl.common.cloud_variables import cloud_in
from authctl.common.shell import GRANT_PREFIX, base_url, credential_variables
from authctl.common.shell import KEY_VARIABLES as KEY_VARIABLES
from authctl.common.text import clean_secret
from authctl.errors import AuthctlError

DEFAULT_NAME = "imported"
KEY_KINDS = ("api_key", "setup_token")
SETUP_TOKEN_PREFIX = "sk-ant-oat01-"
_REFRESH_TOKEN_PREFIX = "sk-ant-ort"
_CLAUDE_CODE_TOKEN = "CLAUDE_CODE_OAUTH_TOKEN"  # where `claude setup-token` says to put it
IDENTITY_COMMAND = "AUTHCTL_IDENTITY_COMMAND"
_IDENTITIES = ("identity_token_file", "identity_command", "identity_profile", "stored_secret")
_FEDERATION_IDS = ("federation_rule_id", "organization_id", "service_account_id", "workspace_id")
# Such as $(pass show key), $OTHER or op://vault/item.
_REFERENCE = re.compile(r"""\s*["']?(\$[({A-Za-z_]|[a-z+]+://|encrypted:|.*\$[({])""")


@dataclass(frozen=True)
class Candidate:
    origin: str  # where it was found, in words
    kind: str
    secret: str | None = field(default=None, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)  # None removes a key
    name: str = DEFAULT_NAME  # for the profile, unless the user picks one
    file: Path | None = None  # the file that holds a rotating login
    notes: tuple[str, ...] = ()  # on settings beside it that are not carried over
    doubts: str = ""  # why the user must say where this key goes
    addresses: tuple[str, ...] = field(default=(), repr=False)  # to offer then


# A credential that cannot be taken is an error that says where it is, and why.
Result = Candidate | AuthctlError


def in_variables(variables: Mapping[str, str], where: str) -> list[Result]:
    """Return the credentials among `variables`, in the order in which tools use them."""
    found: list[Result] = []
    try:
        if cloud := cloud_in(variables):
            origin = f"the {cloud.kind} variables in {where}"
            found.append(Candidate(origin, cloud.kind, cloud.secret, cloud.settings, cloud.kind))
    except AuthctlError as error:
        found.append(error.about(where))
    names = credential_variables(variables)
    if variables.get(_CLAUDE_CODE_TOKEN, "").strip():
        names.append(_CLAUDE_CODE_TOKEN)
    for name in names:
        try:
            found.append(_key(variables, name, f"{name} in {where}"))
        except AuthctlError as error:
            found.append(error.about(f"{name} in {where}"))
    try:
        found += _federation_in(variables, f"the federation variables in {where}")
    except AuthctlError as error:
        found.append(error.about(f"the federation variables in {where}"))
    return found


def _federation_in(variables: Mapping[str, str], origin: str) -> list[Candidate]:
    ids = federation_ids(variables)
    file, token, command = (
        variables.get(name, "").strip()
        for name in ("ANTHROPIC_IDENTITY_TOKEN_FILE", "ANTHROPIC_IDENTITY_TOKEN", IDENTITY_COMMAND)
    )
    if not (ids["federation_rule_id"] and ids["organization_id"] and (file or token or command)):
        return []
    found = federation(origin, ids, file, base_url(variables))
    if command:
        try:
            words = shlex.split(command)
        except ValueError:
            raise AuthctlError("bad_input", f"{IDENTITY_COMMAND} has an unclosed quote") from None
        # The daemon runs it in the home folder, but these files were named from here.
        files = [
            word for word in words if os.path.isfile(word) and (word != words[0] or "/" in word)
        ]
        words = [os.path.abspath(word) if word in files else word for word in words]
        found.settings.update(identity_command=words, identity_token_file=None)
    elif not file:
        del found.settings["stored_secret"]
        found = replace(found, secret=clean_secret(token))
    return [found]


def lasting_secret(text: str) -> str:
    """Clean a secret, and refuse one that is of no use by itself."""
    if _REFERENCE.match(text):
        message = (
            "it only refers to a secret. Source the file and run `authctl import`, "
            "or let authctl ask your password manager: see `authctl add --help`"
        )
        raise AuthctlError("bad_input", message)
    check_is_credential(text, "api_key")
    return clean_secret(text)


def check_is_credential(pasted: str, kind: str) -> None:
    """Refuse what is often mistaken for a key."""
    if GRANT_PREFIX in pasted:
        raise AuthctlError("bad_input", "it is a grant for authctl's proxy, not a credential")
    if kind in KEY_KINDS and _REFRESH_TOKEN_PREFIX in pasted and "{" not in pasted:
        raise AuthctlError("bad_input", "it is a refresh token, which needs its whole JSON bundle")


def federation_ids(variables: Mapping[str, str]) -> dict[str, str | None]:
    return {k: variables.get(f"ANTHROPIC_{k.upper()}", "").strip() or None for k in _FEDERATION_IDS}


def federation(
    origin: str, ids: Mapping[str, str | None], identity_file: str, url: str | None
) -> Candidate:
    settings = {**ids, **dict.fromkeys(_IDENTITIES)}  # None removes that of an earlier import
    if identity_file:
        settings["identity_token_file"] = os.path.abspath(os.path.expanduser(identity_file))
    if url:
        settings |= {"base_url": url, "token_url": token_url(url)}
    return Candidate(origin, "federation", None, settings, "federation")


def token_url(url: str) -> str:
    """Return the token endpoint for an API, which the SDK takes to be on the same host."""
    return f"{url.rstrip('/')}/v1/oauth/token"


def _key(variables: Mapping[str, str], name: str, origin: str) -> Candidate:
    secret, url = lasting_secret(variables[name]), base_url(variables)
    key = Candidate(origin, "setup_token", secret, {"base_url": url})
    bearer = not name.endswith("API_KEY")
    if name.endswith("OAUTH_TOKEN") or (bearer and secret.startswith(SETUP_TOKEN_PREFIX)):
        return key
    return replace(key, kind="api_key", settings={**key.settings, "bearer": bearer or None})
