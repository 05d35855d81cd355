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

from authctl.common import hosts
from authctl.common.hosts import Host
from authctl.common.text import visible

# By `[network]` key, in the order in which they count.
VARIABLES = {
    "proxy": ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"),
    "no_proxy": ("no_proxy", "NO_PROXY"),
    "ca_file": ("NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"),
}
MAX_CA_FILE = 4 * 1024 * 1024
_CERTIFICATE = re.compile(r"-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----([^-]*)-----END ")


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
            if hosts.normal(host := address.hostname or "") and address.port != 0:
                user, _, password = (login or "").partition(":")
                pair = unquote_to_bytes(user), unquote_to_bytes(password)
                return cls(scheme, host, address.port, pair if login else None)
        raise ValueError("must be a URL such as http://proxy.example.com:3128")

    @property
    def url(self) -> str:
        """With the password, in the one spelling that every program reads alike."""
        login = ":".join(quote(part, safe="") for part in self.login) + "@" if self.login else ""
        return f"{self.scheme}://{login}{hosts.joined(self.host, self.port)}"

    @property
    def authorization(self) -> str | None:
        return self.login and f"Basic {base64.b64encode(b':'.join(self.login)).decode()}"


def proxy_address(url: str) -> str:
    """The host and port, without the user name and password, even if `url` is not valid."""
    return url.split("://", 1)[-1].rpartition("@")[2].partition("/")[0]


def read_no_proxy(text: str) -> dict[str, list[Host]]:
    """Return what each entry stands for. As in curl, one that has no meaning matches no host."""
    return {entry: _bypassed(entry) for entry in visible(text).replace(",", " ").split()}


def _bypassed(entry: str) -> list[Host]:
    with_port = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry)
    name, port = (with_port[1], int(with_port[2])) if with_port else (entry, None)
    with contextlib.suppress(ValueError):
        return [Host(ipaddress.ip_network(name.strip("[]"), strict=False), port)]
    if domain := hosts.normal(name.lstrip("*").strip(".")):
        return [Host(domain, port), Host(f"*.{domain}", port)]
    return [Host(entry)] if entry == "*" else []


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
        blocks = [base64.b64decode(visible(body).encode()) for body in _CERTIFICATE.findall(text)]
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
