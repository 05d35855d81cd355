"""Find the servers that the user's own settings name: proxies, package indexes and git remotes."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping

from authctl.common import hosts
from authctl.common.files import read_text

Place = tuple[str, int]

_VARIABLE = re.compile(
    r"(?i)(?:https?|all)_proxy|(?:pip|uv)_\w*index\w*|goproxy|(?:npm_config|yarn)_\w*registry\w*"
)
# Never a project's file: a repository, or a tool in an earlier run, could name any address.
_FILES = (
    "/etc/pip.conf ~/.pip/pip.conf {config}/pip/pip.conf /etc/uv/uv.toml {config}/uv/uv.toml"
    " ~/.npmrc ~/.yarnrc ~/.yarnrc.yml ~/.cargo/config.toml {config}/go/env ~/.condarc"
    " {config}/pnpm/rc /etc/gitconfig ~/.gitconfig {config}/git/config"
)
_FILE_VARIABLES = ("PIP_CONFIG_FILE", "UV_CONFIG_FILE", "NPM_CONFIG_USERCONFIG")
_PROXY = re.compile(r"""(?i)\s*(?:https?[-_]?|all_)?proxy\b[\s=:"']+([^\s"']+)""")
_URL = re.compile(r"""(?i)(https?|ssh|git|socks\w*)://(?:[^\s/"']*@)?([^\s/"',|#?]+)""")
_PORTS = {"http": 80, "https": 443, "ssh": 22, "git": 9418}


def settings(environment: Mapping[str, str]) -> Iterator[str]:
    """Yield the lines of the user's settings that may name a server, the variables first."""
    yield from (f"{k}={value}" for k, value in environment.items() if _VARIABLE.fullmatch(k))
    config = environment.get("XDG_CONFIG_HOME") or "~/.config"
    paths = [path.format(config=config) for path in _FILES.split()]
    for path in (*paths, *filter(None, map(environment.get, _FILE_VARIABLES))):
        path = os.path.realpath(os.path.expanduser(path))
        if os.path.isfile(path) and not path.startswith(f"{os.getcwd()}/"):
            yield from (re.sub(r"(^|\s)[#;].*", "", line) for line in read_text(path).splitlines())


def servers(lines: Iterable[str]) -> tuple[dict[Place, str | None], list[Place]]:
    """Return the plain HTTP proxies, each with its Proxy-Authorization, and the other servers."""
    proxies, others = dict[Place, str | None](), list[Place]()
    for line in lines:
        if (found := _PROXY.match(line)) and not re.match(r"(?i)https:|socks", found[1]):
            from authctl.common.network import Proxy  # slow to load

            with contextlib.suppress(ValueError):
                proxy = Proxy.parse(found[1])
                place = hosts.normal(proxy.host) or proxy.host, proxy.port or 80
                proxies[place] = proxies.get(place) or proxy.authorization
        else:
            others += _in_urls(line)
    return proxies, others


def remotes(urls: Iterable[str]) -> Iterator[Place]:
    """Yield the servers of git remotes, also of those written as `git@host:path`."""
    for url in urls:
        yield from _in_urls(url if "://" in url else re.sub(r"^([^/:]+):.*", r"ssh://\1", url))


def _in_urls(text: str) -> Iterator[Place]:
    for scheme, authority in _URL.findall(text):
        if place := hosts.split(authority):
            yield place[0], place[1] or _PORTS.get(scheme.lower(), 1080)
