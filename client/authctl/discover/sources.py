"""The places where credentials are found: this shell, this folder, and a file of any format."""

import json
import os
import re
from pathlib import Path

from authctl.common import variables
from authctl.common.shell import GRANT_PREFIX
from authctl.common.text import parse_object
from authctl.common.variables import Candidate, Result
from authctl.discover import ant, env_file
from authctl.discover.env_file import Setting
from authctl.discover.pairing import THIS_SHELL, pair, with_doubts
from authctl.discover.reading import read_head, text_of
from authctl.errors import AuthctlError

ENV_FILE = ".env"
# A key at the start of a line, with the lines onto which a terminal wrapped it.
_KEY_IN_PROSE = re.compile(r"(?m)^ *(sk-ant-[\w-]+(?: *\n *[\w-]+(?= *$))*) *$")
# Not a gateway's key that ends in base64's padding.
_ASSIGNMENT = re.compile(r"(?<!\S)[A-Z_]+ *=|= *[^=\s]")


def in_shell() -> list[Result]:
    return pair([Setting(*each, THIS_SHELL) for each in os.environ.items()], THIS_SHELL)


def in_this_folder() -> list[Result]:
    if not os.path.isfile(ENV_FILE):
        return []
    try:
        return pair(env_file.read(text_of(read_head(Path(ENV_FILE)))), ENV_FILE)
    except AuthctlError as error:
        return [error.about(ENV_FILE)]


def in_text(text: str, where: str, path: Path | None) -> list[Result]:
    """Return one result, or raise. `path` is None for what is no file, such as a pipe."""
    if not text.strip():
        raise AuthctlError("bad_input", "it is empty")
    if text.lstrip().startswith("{"):
        found = _in_json(text, where, path)
    else:
        settings = env_file.read(text)
        found, keys = pair(settings, where), _KEY_IN_PROSE.findall(text)
        is_bare = keys or (len(text.split()) <= 3 and not _ASSIGNMENT.search(text) and not found)
        if is_bare and not any(isinstance(each, Candidate) for each in found):
            secret = variables.lasting_secret("\n".join(keys) or text)
            kind = "setup_token" if secret.startswith(variables.SETUP_TOKEN_PREFIX) else "api_key"
            found = [with_doubts(Candidate(where, kind, secret), settings)]
    if found:
        return found
    message = "it sets no Anthropic credential, such as ANTHROPIC_API_KEY or access_token"
    if GRANT_PREFIX in text:
        message = "it holds a grant for authctl's proxy, not a credential"
    elif (at := text.find("sk-ant-")) >= 0:  # under another name, so its address is not known
        line = text.count("\n", 0, at) + 1
        message += f". To store the key on line {line}, paste it into `authctl add NAME`"
    raise AuthctlError("missing", message)


def _in_json(text: str, where: str, path: Path | None) -> list[Result]:
    document = parse_object(text)
    keys = {key.strip().replace("_", "").lower() for key in document}
    if keys & {"claudeaioauth", "subscriptiontype"}:
        message = "it is Claude Code's own login, and a copy would log Claude Code out"
        raise AuthctlError("bad_input", message, "authctl use claude-code")
    if path and (config := path if "authentication" in keys else ant.config_beside(path)):
        return [ant.profile(config)]
    if keys & {"accesstoken", "refreshtoken", "refresh"}:
        return [Candidate(where, "oauth", text, file=path)]
    # A tool's settings, such as Claude Code's settings.json.
    table = document.pop("env") if isinstance(document.get("env"), dict) else document
    values = {k: v if isinstance(v, str) else json.dumps(v) for k, v in table.items() if v}
    settings = [Setting(name.strip().upper(), value, "it") for name, value in values.items()]
    if table is not document:
        elsewhere = env_file.mentions(json.dumps(document), "it", "outside `env`")
        settings += [each for each in elsewhere if each.name not in variables.KEY_VARIABLES]
    if "apiKeyHelper" in document and "ANTHROPIC_API_KEY" in table:  # which gives a second key
        settings.append(Setting("ANTHROPIC_AUTH_TOKEN", None, "apiKeyHelper"))
    return pair(settings, where)
