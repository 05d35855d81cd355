"""Read the profiles that Anthropic's `ant` command and SDKs share."""

import contextlib
import glob
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import msgspec

from authctl.common import api, variables
from authctl.common.shell import base_url
from authctl.common.text import parse_object
from authctl.common.variables import Candidate, Result
from authctl.discover.reading import read_head, text_of
from authctl.errors import AuthctlError

_MAJOR_VERSION = "1"
_T = TypeVar("_T")


class _Authentication(msgspec.Struct):
    type: str
    client_id: str | None = None
    scope: str | None = None
    credentials_path: str | None = None
    identity_token: dict[str, str] | None = None
    federation_rule_id: str | None = None
    service_account_id: str | None = None


class _Config(msgspec.Struct):
    authentication: _Authentication
    base_url: str | None = None
    organization_id: str | None = None
    workspace_id: str | None = None


def default_folder() -> Path:
    return Path(os.environ.get("ANTHROPIC_CONFIG_DIR") or Path.home() / ".config/anthropic")


def in_folder(folder: Path, only_active: bool = False) -> list[Result]:
    """Return the folder's profiles, the active one first. A lone profile counts as active."""
    name = os.environ.get("ANTHROPIC_PROFILE", "")
    if not name and os.path.isfile(folder / "active_config"):
        with contextlib.suppress(AuthctlError):
            name = text_of(read_head(folder / "active_config"))
    active = folder / "configs" / f"{name.strip() or 'default'}.json"
    # Not Path.glob, which raises for a folder that it cannot look into.
    files = (folder / name for name in glob.glob("configs/*.json", root_dir=folder))
    configs = sorted(files, key=lambda config: (config != active, config))
    return [profile(each) for each in ([active] if only_active and configs[1:] else configs)]


def config_beside(file: Path) -> Path | None:
    """Return the config of the profile whose credentials file this is."""
    config = file.parent.parent / "configs" / file.name
    return config if file.parent.name == "credentials" and os.path.isfile(config) else None


def profile(path: Path) -> Result:
    origin = f"the ant profile {path.stem}"
    name = "ant-" + re.sub(r"[^A-Za-z0-9._-]", "-", path.stem)[:60]
    try:
        return replace(_read(path, origin), name=name)
    except AuthctlError as error:
        return error.about(origin)


def _read(path: Path, origin: str) -> Candidate:
    config = _load(path, _Config)
    auth = config.authentication
    # As in the SDK, a variable fills only what the file leaves empty.
    url = config.base_url or base_url(os.environ)
    ids = {
        key: getattr(config, key, None) or getattr(auth, key, None) or value
        for key, value in variables.federation_ids(os.environ).items()
    }
    if auth.type == "oidc_federation":
        named = {"source": "file", "path": os.environ.get("ANTHROPIC_IDENTITY_TOKEN_FILE", "")}
        token = auth.identity_token or named
        if token.get("source") != "file" or not token.get("path"):
            raise _bad('identity_token needs "source": "file" and a path')
        return variables.federation(origin, ids, token["path"], url)
    if auth.type != "user_oauth":
        raise _bad("authentication.type must be user_oauth or oidc_federation")
    if not auth.client_id:
        raise _bad("it has no client_id, so another program renews it and a copy would expire")
    usual = path.parent.parent / "credentials" / path.name
    file = Path(os.path.expanduser(auth.credentials_path or usual))
    if _load(file, dict).get("type") not in (None, "oauth_token"):
        raise _bad(f"{file} is not of type oauth_token")
    settings = {
        "provider": "console",
        "client_id": auth.client_id,
        "base_url": url,
        "token_url": variables.token_url(url or api.BASE_URL),
        "scope": auth.scope or None,
        "headers.anthropic-workspace-id": ids["workspace_id"],
    }
    return Candidate(origin, "oauth", None, settings, file=file)


def _load(path: Path, shape: type[_T]) -> _T:
    if not os.path.isfile(path):  # a pipe would be waited for
        raise _bad(f"{path} is missing, as after a logout")
    try:
        document = parse_object(text_of(read_head(path)))
        if str(document.get("version") or _MAJOR_VERSION).split(".")[0] != _MAJOR_VERSION:
            raise _bad(f"it is in a newer format than version {_MAJOR_VERSION}; upgrade authctl")
        return msgspec.convert(document, shape)
    except (AuthctlError, ValueError) as error:
        raise _bad(f"{path}: {error}") from None


def _bad(problem: str) -> AuthctlError:
    return AuthctlError("bad_input", problem)
