"""What proxy and CA settings mean, to the daemon, `doctor` and `service install` alike."""

import base64
import contextlib
import ipaddress
import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes, urlsplit

from authctl.common.text import visible

# By `[network]` key, in the order in which they count.
VARIABLES = {
    "proxy": ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"),
    "no_proxy": ("no_proxy", "NO_PROXY"),
    "ca_file": ("NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"),
}
MAX_CA_FILE = 4 * 1024 * 1024
_HOST = re.compile(r"[\w-]+(\.[\w-]+)*")
_CERTIFICATE = re.compile(r"-----BEGIN ((?:TRUSTED |X509 )?CERTIFICATE)-----([^-]*)-----END ")


def host_and_port(host: str, port: int | None) -> str:
    return (f"[{host}]" if ":" in host else host) + (f":{port}" if port else "")


@dataclass(frozen=True)
class Proxy:
    scheme: str
    host: str
    port: int | None
    login: tuple[bytes, bytes] | None = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Proxy":
        """The ValueError continues a sentence about the setting, and does not repeat it."""
        parts = re.fullmatch(r"(?s)(?:(\w+)://)?(?:(.*)@)?(.*)", visible(text).strip())
        assert parts
        scheme, login, rest = (parts[1] or "http").lower(), parts[2], parts[3]
        if scheme not in ("http", "https"):
            raise ValueError("must be an HTTP or HTTPS proxy; SOCKS is not supported")
        if re.search(r"(?i)/.*\.(pac|dat)\b", rest):
            raise ValueError("must be a proxy, not a PAC script; copy the PROXY address from it")
        with contextlib.suppress(ValueError):
            address = urlsplit(f"//{rest}")
            host = address.hostname or ""
            if (_HOST.fullmatch(host.removesuffix(".")) or _ip(host)) and address.port != 0:
                user, _, password = (login or "").partition(":")
                pair = unquote_to_bytes(user), unquote_to_bytes(password)
                return cls(scheme, host, address.port, pair if login else None)
        raise ValueError("must be a URL such as http://proxy.example.com:3128")

    @property
    def address(self) -> str:
        """Safe to show."""
        return host_and_port(self.host, self.port)

    @property
    def url(self) -> str:
        """With the password, in the one spelling that every program reads alike."""
        login = ":".join(quote(part, safe="") for part in self.login) + "@" if self.login else ""
        return f"{self.scheme}://{login}{self.address}"

    @property
    def authorization(self) -> str | None:
        return self.login and f"Basic {base64.b64encode(b':'.join(self.login)).decode()}"


def proxy_address(url: str) -> str:
    """The host and port, without the user name and password, even if `url` is not valid."""
    return url.split("://", 1)[-1].rpartition("@")[2].partition("/")[0]


class Bypass(NamedTuple):
    """One entry of `no_proxy`."""

    hosts: str | ipaddress.IPv4Network | ipaddress.IPv6Network  # a domain, "*", or addresses
    port: int | None = None

    @classmethod
    def parse(cls, entry: str) -> "Bypass | None":
        if entry == "*":
            return cls(entry)
        with_port = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry)
        name, port = (with_port[1], int(with_port[2])) if with_port else (entry, None)
        with contextlib.suppress(ValueError):
            return cls(ipaddress.ip_network(re.sub(r"[\[\]]", "", name), strict=False), port)
        domain = name.lower().lstrip("*").strip(".")
        return cls(domain, port) if _HOST.fullmatch(domain) else None

    def covers(self, host: str, port: int) -> bool:
        if self.port not in (None, port):
            return False
        address = _ip(host)
        if not isinstance(self.hosts, str):
            return address is not None and address in self.hosts
        under = address is None and f".{host.removesuffix('.')}".endswith(f".{self.hosts}")
        return under or self.hosts == "*"

    def spellings(self) -> list[str]:
        """For other programs. Some match subdomains only after a dot, and some know no ranges."""
        if isinstance(self.hosts, str):
            return [host_and_port(dot + self.hosts, self.port) for dot in ("", ".")]
        if self.hosts.num_addresses > 1:
            return [str(self.hosts)]
        address = str(self.hosts.network_address)
        return [host_and_port(address, self.port) if self.port else address]


def read_no_proxy(text: str) -> dict[str, Bypass | None]:
    """Each entry with its meaning. As in curl, one that has none matches no host."""
    return {entry: Bypass.parse(entry) for entry in visible(text).replace(",", " ").split()}


def read_certificates(path: str) -> str:
    """A PEM or DER file's certificates, as clean PEM. The ValueError says what is wrong."""
    if not os.path.isfile(path):
        raise ValueError("it is a folder" if os.path.isdir(path) else "it names no file")
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_CA_FILE + 1)
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror})") from None
    if len(data) > MAX_CA_FILE:
        raise ValueError(f"it is larger than {MAX_CA_FILE // 2**20} MiB")
    text = data.decode("utf-8-sig", errors="replace")
    try:
        blocks = [
            base64.b64decode(visible(body).encode()) for _, body in _CERTIFICATE.findall(text)
        ]
        pem = "".join(map(ssl.DER_cert_to_PEM_cert, blocks or [data]))
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (ValueError, OSError):
        raise ValueError("it cannot be read as PEM or DER certificates") from None
    return pem


def ca_flaw(path: str) -> str | None:
    try:
        read_certificates(path)
    except ValueError as error:
        return str(error)
    return None


class Setting(NamedTuple):
    variable: str
    value: str  # a proxy's may hold a password
    flaw: str | None  # why `[network]` cannot take it


def shell_settings(environment: Mapping[str, str]) -> dict[str, Setting]:
    """What a shell's variables would be in `[network]`, by key."""
    found = {}
    for key, names in VARIABLES.items():
        values = {name: environment.get(name, "").strip() for name in names}
        settings = [_setting(key, name, value) for name, value in values.items() if value]
        if settings:
            found[key] = min(settings, key=lambda setting: setting.flaw is not None)
    if "proxy" not in found:
        found.pop("no_proxy", None)
    return found


def _setting(key: str, variable: str, value: str) -> Setting:
    if key == "ca_file":
        path = os.path.abspath(os.path.expanduser(value))
        return Setting(variable, path, ca_flaw(path))
    try:
        return Setting(variable, Proxy.parse(value).url if key == "proxy" else value, None)
    except ValueError as error:
        return Setting(variable, value, f"it {error}")


def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
