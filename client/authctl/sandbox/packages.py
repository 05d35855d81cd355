"""Where the user's package managers have their settings. The home and the network both use them."""

import os
import re
from collections.abc import Iterator, Mapping
from urllib.parse import unquote

from authctl.common.files import read_text

_SYSTEM = ("/etc/pip.conf", "/etc/uv/uv.toml")
# Each file under the home, with the variable that names another in its place.
_FILES = {
    ".npmrc": "NPM_CONFIG_USERCONFIG",
    ".config/pip/pip.conf": "PIP_CONFIG_FILE",
    ".config/uv/uv.toml": "UV_CONFIG_FILE",
    **dict.fromkeys((".yarnrc", ".yarnrc.yml", ".config/pnpm/rc", ".pip/pip.conf"), ""),
    **dict.fromkeys((".condarc", ".cargo/config.toml", ".config/go/env"), ""),
}
# A setting that says where packages come from, with the lines that continue it.
_SOURCES = (
    r"(?im)^[ \t]*[\w@:.-]*(?:links|index|url|registry|directory|goproxy|channels|constraints?)"
    r"[ \t]*[=:](.*(?:\n[ \t]+[^=\n]*$)*)"
)
_LOCAL = r"""["'](~?/[^"'\n]+)|(?:file:(?://)?|(?<![^\s,|]))(~?/[^\s"',|]+)"""


def in_home(name: str, environment: Mapping[str, str] = os.environ) -> str:
    """Return where the user has a file that is usually at `~/name`."""
    if moved := environment.get(_FILES.get(name, "")):
        return os.path.expanduser(moved)
    if name.startswith(".config/") and (config := environment.get("XDG_CONFIG_HOME")):
        return config + name.removeprefix(".config")
    return os.path.expanduser(f"~/{name}")


def users_files(environment: Mapping[str, str] = os.environ) -> dict[str, str]:
    return {name: in_home(name, environment) for name in _FILES}


def all_files(environment: Mapping[str, str] = os.environ) -> list[str]:
    return [*_SYSTEM, *users_files(environment).values()]


def local_sources(*, is_fresh: bool) -> Iterator[str]:
    """Yield the folders and files on this machine that packages are installed from."""
    texts = list(map(read_text, _SYSTEM if is_fresh else all_files()))
    names = (name for name in os.environ if re.match("(?i)pip_|uv_|npm_|yarn_|goproxy", name))
    texts += (f"{name}={os.environ[name]}" for name in names)
    for value in re.findall(_SOURCES, "\n".join(texts)):
        for quoted, bare in re.findall(_LOCAL, value):
            if os.path.exists(path := os.path.expanduser(quoted or unquote(bare))):
                yield path
