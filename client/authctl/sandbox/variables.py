"""The few variables that a sandboxed tool inherits."""

import re
from collections.abc import Callable, Collection, Mapping

from authctl.common import vault_variables
from authctl.errors import AuthctlError
from authctl.run import environment
from authctl.sandbox import secrets
from authctl.sandbox.policy import TOOLCHAIN_VARIABLES
from authctl.sandbox.view import OWN_FOLDER, home_path, words

_KEPT = {
    *words("PATH USER LOGNAME SHELL TZ LANG LANGUAGE CI EDITOR VISUAL PAGER"),
    *words("TERM TERM_PROGRAM COLORTERM COLORFGBG NO_COLOR COLUMNS LINES AUTHCTL_NO_SHIM"),
    *words("VIRTUAL_ENV CONDA_PREFIX PYENV_VERSION RUSTUP_TOOLCHAIN NODE_ENV LESS EMAIL"),
    *words(TOOLCHAIN_VARIABLES),
}
# The settings of the usual tools, apart from those that lead to a file that is not there.
_SETTINGS = re.compile(
    r"(?i)(?!.*(_DIR|CONFIG|_FILE|_CACHE|_PREFIX)$)(LC_.*|(https?|all|no)_proxy|GO(PROXY|FLAGS|PRIVATE)"
    r"|(pip|uv|npm_config|yarn)_.*|GIT_(AUTHOR_.*|COMMITTER_.*|.*EDITOR|PAGER|LFS_.*)"
    r"|ANTHROPIC_.*MODEL|(CLAUDE_CODE|DISABLE|MCP|BASH)_(?!FUNC|ENV|SSE).*|MAX_\w+_TOKENS)"
)
_SET = {
    # This outranks a repository's own config.
    "GIT_CONFIG_PARAMETERS": f"'include.path={OWN_FOLDER}/gitconfig'",
    # Otherwise `authctl` in there would start an empty daemon, and advise adding a key to it.
    "AUTHCTL_SOCKET": f"{OWN_FOLDER}/no-daemon-in-a-sandbox",
    # These keep the clouds' libraries from the metadata address. They bind no hostile tool.
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_GCE_CHECK": "true",
    "AZURE_TOKEN_CREDENTIALS": "dev",
}


def inherited(
    ours: Mapping[str, str],
    named: Collection[str],
    in_config: Collection[str],
    warn: Callable[[str], None],
) -> dict[str, str]:
    """Return the tool's variables. `named` are from `--env`, and the config expands `in_config`."""
    clean = environment.cleaned(ours)
    for name in named:
        is_ours = name.startswith("AUTHCTL_") or name in in_config or name in vault_variables.TOKENS
        if is_ours or environment.is_credential(name, "") or name in ours.keys() - clean.keys():
            message = f"--env {name} would give the tool a credential, or a way around its grant"
            raise AuthctlError("sandbox", f"{message}. Leave it out")
    kept = {n: value for n, value in clean.items() if n in _KEPT or _SETTINGS.fullmatch(n)}
    for name, value in list(kept.items()):
        if secrets.is_secret_setting(name, value):
            del kept[name]
        elif name not in _KEPT and not name.startswith("GIT_"):
            kept[name] = re.sub(r"(\w+://|^(?=[^/]*:))\S*@", r"\1", value)
        # The sandbox's network logs in to a plain proxy itself.
        is_plain_proxy = name.lower().endswith("_proxy") and not re.match("https|socks", value)
        if kept.get(name) != value and name not in named and not is_plain_proxy:
            warn(f"{name} has a password, which the sandbox leaves out. To pass it: --env {name}")
    asked = {name: clean[name] for name in named if name in clean}
    return kept | _SET | {"HOME": home_path()} | asked
