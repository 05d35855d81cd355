"""Host names, and the lists of them in `--allow-host` and `no_proxy`."""

import contextlib
import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

Address = IPv4Address | IPv6Address

PUBLIC = "@public"
PRESETS = {
    "@pypi": "pypi.org files.pythonhosted.org",
    "@npm": "registry.npmjs.org registry.yarnpkg.com",
    "@crates": "crates.io index.crates.io static.crates.io",
    "@go": "proxy.golang.org sum.golang.org",
    "@github": "github.com *.github.com *.githubusercontent.com",
}
_LABEL = r"[a-z0-9_-]{1,63}"
# A last label that is a number would be read as an address, as in 0x7f.1.
_NAME = re.compile(rf"(?:{_LABEL}\.)*(?!(?:0x[0-9a-f]*|[0-9]+)$){_LABEL}")


def as_address(host: str) -> Address | None:
    with contextlib.suppress(ValueError):
        return ip_address(host)
    return None


def normal(host: str) -> str | None:
    """Return the one spelling of a name or an address, or None if `host` is neither."""
    if not host.isascii() or "%" in host:
        return None
    if address := as_address(host):
        return str(address)
    name = host.lower().removesuffix(".")
    return name if len(name) <= 253 and _NAME.fullmatch(name) else None


def split(authority: str) -> tuple[str, int | None] | None:
    """Return the normal host and the port of `HOST[:PORT]`, or None if it is anything else."""
    found = re.fullmatch(r"(?:\[([^\]]*:[^\]]*)\]|([^:]*))(?::([0-9]{1,5}))?", authority)
    if not (found and (host := normal(found[1] or found[2] or ""))):
        return None
    port = int(found[3]) if found[3] else None
    return (host, port) if port is None or 0 < port < 65536 else None


def joined(host: str, port: int | None) -> str:
    return (f"[{host}]" if ":" in host else host) + (f":{port}" if port else "")


def of_url(url: str) -> tuple[str, int] | None:
    """Return where an HTTP or HTTPS URL leads, or None if two parsers could disagree on that."""
    found = re.fullmatch(r"(?is)http(s?)://([^/?#]*)(?:[/?#].*)?", url)
    if not (found and (place := split(found[2]))):
        return None
    return place[0], place[1] or (443 if found[1] else 80)


class Host(NamedTuple):
    """One entry of the list."""

    pattern: str | IPv4Network | IPv6Network  # a name, `*` and how names end, or addresses
    port: int | None = None

    @classmethod
    def parse(cls, entry: str) -> list["Host"]:
        """Read an `--allow-host`. The ValueError continues a sentence about it."""
        if (text := entry.strip().lower()).startswith("@"):
            if text not in (PUBLIC, *PRESETS):
                raise ValueError(f"is not one of the presets: {', '.join((PUBLIC, *PRESETS))}")
            return [cls(name) for name in PRESETS.get(text, "").split()]
        if "://" in text:
            raise ValueError("is a URL. Give only its host, as in example.com or example.com:443")
        if text.count(":") > 1:
            raise ValueError("must be a name or an IPv4 address. IPv6 hosts are reached by name")
        name, has_port, digits = text.partition(":")
        if has_port and not (re.fullmatch("[0-9]{1,5}", digits) and 0 < int(digits) < 65536):
            raise ValueError("must have a port from 1 to 65535 after its colon")
        port, star = int(digits) if has_port else None, "*." * name.startswith("*.")
        with contextlib.suppress(ValueError):
            return [cls(IPv4Network(name, strict=False), port)]
        with contextlib.suppress(UnicodeError):
            host = normal(name.removeprefix(star).encode("idna").decode())
            if host and not as_address(host):
                return [cls(star + host, port)]
        raise ValueError("must be one host, such as example.com, *.example.com or 10.0.0.0/8")

    def covers(self, host: str, port: int | None) -> bool:
        """Say whether it names a `normal` host, on this port or, with None, on any."""
        if port is not None and self.port not in (None, port):
            return False
        if not isinstance(self.pattern, str):
            return (address := as_address(host)) is not None and address in self.pattern
        if self.pattern.startswith("*"):
            return host.endswith(self.pattern[1:])
        return host == self.pattern


class Hosts:
    """The whole list."""

    def __init__(self, entries: Iterable[str]) -> None:
        entries = list(entries)
        self.public = PUBLIC in (entry.strip().lower() for entry in entries)
        self.named = [host for entry in entries for host in Host.parse(entry)]

    def names(self, host: str, port: int | None) -> bool:
        return any(each.covers(host, port) for each in self.named)
