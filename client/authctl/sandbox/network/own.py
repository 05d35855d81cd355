"""Find the servers that the user's own settings name: proxies, package indexes and git remotes."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping

from authctl.common import hosts
from authctl.common.files import read_text
from authctl.sandbox import packages

Place = tuple[str, int]

_VARIABLE = re.compile(
    r"(?i)(?:https?|all)_proxy|(?:pip|uv)_\w*index\w*|goproxy|(?:npm_config|yarn)_\w*registry\w*"
)
_PROXY = re.compile(r"""(?i)\s*(?:https?[-_]?|all_)?proxy\b[\s=:"']+([^\s"']+)""")
_URL = re.compile(r"""(?i)(https?|ssh|git|socks\w*)://(?:[^\s/"']*@)?([^\s/"',|#?]+)""")
_PORTS = {"http": 80, "https": 443, "ssh": 22, "git": 9418}


def settings(environment: Mapping[str, str]) -> Iterator[str]:
    """Yield the lines of the user's settings that may name a server, the variables first."""
    yield from (f"{k}={value}" for k, value in environment.items() if _VARIABLE.fullmatch(k))
    git = (packages.in_home(name, environment) for name in (".gitconfig", ".config/git/config"))
    for each in (*packages.all_files(environment), "/etc/gitconfig", *git):
        # Never a project's file: a repository, or a tool in an earlier run, could name any address.
        path = os.path.realpath(each)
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
