"""The few variables that a sandboxed tool inherits."""

import re
from collections.abc import Callable, Collection, Mapping

from authctl.errors import AuthctlError
from authctl.run import environment
from authctl.sandbox.policy import CERTIFICATE_VARIABLES, HOME, OWN_FOLDER
from authctl.sandbox.view import words

_ADDRESSES = words(
    "HTTP_PROXY HTTPS_PROXY ALL_PROXY PIP_INDEX_URL UV_DEFAULT_INDEX NPM_CONFIG_REGISTRY"
)
_KEPT = {
    *words("PATH USER LOGNAME SHELL TZ LANG LANGUAGE LOCALE_ARCHIVE CI EDITOR VISUAL PAGER"),
    *words("TERM TERM_PROGRAM COLORTERM COLORFGBG NO_COLOR COLUMNS LINES AUTHCTL_NO_SHIM"),
    *words("GIT_AUTHOR_NAME GIT_AUTHOR_EMAIL GIT_COMMITTER_NAME GIT_COMMITTER_EMAIL"),
    *words("VIRTUAL_ENV PYENV_ROOT PYENV_VERSION NO_PROXY no_proxy"),
    *words("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC DISABLE_TELEMETRY"),
    *words("LC_ALL LC_CTYPE LC_COLLATE LC_MESSAGES LC_NUMERIC LC_TIME LC_MONETARY"),
    *words(CERTIFICATE_VARIABLES),
    *_ADDRESSES,
    *map(str.lower, _ADDRESSES),
}
_VAULT_TOKENS = ("VAULT_TOKEN", "BAO_TOKEN")
_SET = {
    "HOME": HOME,
    "GIT_CONFIG_SYSTEM": f"{OWN_FOLDER}/gitconfig",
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
    """`named` are those of `--env`, and `in_config` those that the config expands."""
    clean = environment.cleaned(ours)
    for name in named:
        is_ours = name.startswith("AUTHCTL_") or name in in_config or name in _VAULT_TOKENS
        if is_ours or environment.is_credential(name, "") or name in ours.keys() - clean.keys():
            message = f"--env {name} would give the tool a credential, or a way around its grant"
            raise AuthctlError("sandbox", f"{message}. Leave it out")
    kept = {n: value for n, value in clean.items() if _is_kept(n)}
    for name, value in kept.items():
        if name.upper() in _ADDRESSES and "@" in value and name not in named:
            kept[name] = re.sub(r"(?s)^(\w+://)?.*@", r"\1", value)
            warn(f"{name} has a password, which the sandbox leaves out. To pass it: --env {name}")
    return kept | _SET | {name: clean[name] for name in named if name in clean}


def _is_kept(name: str) -> bool:
    return name in _KEPT or (name.startswith("ANTHROPIC_") and name.endswith("_MODEL"))
