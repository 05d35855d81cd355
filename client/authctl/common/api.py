"""Facts about the Anthropic API that the client and the daemon both need."""

import math
import time
from collections.abc import Mapping
from urllib.parse import urlsplit

BASE_URL = "https://api.anthropic.com"
VERSION = "2023-06-01"
OAUTH_BETA = "oauth-2025-04-20"
PAYER_HEADER = "authctl-profile"  # the proxy adds it to a reply that a fallback has paid for


def origin(url: str) -> str:
    """`scheme://host[:port]`, spelled so that equal origins are equal strings."""
    parts = urlsplit(url)
    host = parts.hostname or ""
    port = "" if parts.port in (None, 443 if parts.scheme == "https" else 80) else f":{parts.port}"
    return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}{port}"


def merge_betas(*values: str | None) -> str:
    """One `anthropic-beta` value that holds each flag once, in order."""
    flags = (flag.strip() for value in values if value for flag in value.split(","))
    return ",".join(dict.fromkeys(filter(None, flags)))


def overlay(ours: Mapping[str, str], theirs: Mapping[str, str]) -> dict[str, str]:
    """What to set on a request that has `theirs`. It keeps its betas and its API version."""
    result = dict(ours)
    if "anthropic-version" in theirs:
        result.pop("anthropic-version", None)
    if "anthropic-beta" in ours:
        result["anthropic-beta"] = merge_betas(theirs.get("anthropic-beta"), ours["anthropic-beta"])
    return result


def retry_after(headers: Mapping[str, str], now: float | None = None) -> float | None:
    """The seconds that a reply asks us to wait, or None if it does not say."""
    for name, scale in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        try:
            seconds = float(headers.get(name, "")) * scale
        except ValueError:
            continue
        if math.isfinite(seconds):
            return max(seconds, 0.0)
    if (date := http_date(headers.get("retry-after", ""))) is None:
        return None
    return max(date - (time.time() if now is None else now), 0.0)


def http_date(text: str) -> float | None:
    """Return a header's date in Unix seconds, or None if it is not a date."""
    if not text:
        return None
    import email.utils  # seldom needed, and it takes memory

    try:
        date = email.utils.parsedate_tz(text)
        return email.utils.mktime_tz(date) if date else None
    except (ValueError, OverflowError):
        return None
