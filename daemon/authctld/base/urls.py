"""Which URLs a secret may be sent to."""

import re
from urllib.parse import urlsplit

from authctl.common import hosts

LOOPBACK = ("localhost", "127.0.0.1", "::1")


def is_loopback(url: str) -> bool:
    address = hosts.as_address(host := urlsplit(url).hostname or "")
    return address.is_loopback if address else host == "localhost"


def secure_url(value: object) -> str:
    """`value`, if it is HTTPS or loopback HTTP. The ValueError does not repeat it."""
    text = value.strip() if isinstance(value, str) else ""
    try:
        parts = urlsplit(text)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    # Parsers disagree on backslashes and odd characters, and so on the host.
    if not usable or re.search(r"[^!-~]|\\", text) or parts.fragment:
        raise ValueError("must be a URL such as https://example.com")
    if "@" in parts.netloc:
        raise ValueError("must not hold a user name or password")
    if parts.scheme == "http" and not is_loopback(text):
        raise ValueError("must start with https:// (plain HTTP is for loopback only)")
    return text


def base_url(value: object) -> str:
    """A secure URL to which API paths are appended."""
    text = secure_url(value)
    if "?" in text:
        raise ValueError("must not have a query; put that in `params`")
    return text.rstrip("/")


def redirect_uri(value: object) -> str:
    """A loopback address at which a browser's login ends (RFC 8252, section 7.3)."""
    parts = urlsplit(text := secure_url(value))
    if parts.scheme != "http" or parts.query or parts.hostname not in LOOPBACK:
        raise ValueError("must be an address such as http://127.0.0.1:8400/callback")
    return text
