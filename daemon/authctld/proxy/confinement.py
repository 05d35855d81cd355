"""What a sandboxed or budgeted tool may not ask of the API: to bill another, or to fetch a URL."""

import json
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

from authctl.common import hosts
from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import JsonBody, off_loop
from authctld.api.paths import Endpoint
from authctld.config.schema import Profile
from authctld.grants.grant import Grant
from authctld.proxy.guards import Head

_PAYER_HEADERS = (
    b"anthropic-workspace-id",
    b"anthropic-user-profile-id",
    b"anthropic-organization-id",
    b"x-goog-user-project",
)
_PAYER_FIELDS = ("workspace_id", "user_profile_id")  # Bedrock reads the second from the body
_MESSAGES = (*paths.WITH_MODEL, Endpoint.CLOUD_MESSAGE)
_FETCHED = ("source", "image_url", "mcp_servers")  # the API fetches the `url` in these fields
# The API does not act on what is in these: a tool's arguments, and schemas.
_ONLY_DATA = ("input", "input_examples", "input_schema", "parameters", "schema")
_WEB_TOOL = re.compile(r"(web_fetch|web_search)_\d")
_MAX_VALUES = 2_000_000  # each takes up to 60 bytes while the body is read

_parsed = lru_cache(64)(hosts.Hosts)


def needs_body(head: Head, grant: Grant, profile: Profile) -> bool:
    if not _is_confined(grant, profile):
        return False
    endpoint = paths.endpoint(head.method, head.path)
    may_fetch = endpoint is Endpoint.BATCH or (head.method == "POST" and "/count" in head.path)
    return endpoint in _MESSAGES or (may_fetch and _limit(grant) is not None)


async def check(head: Head, grant: Grant, profile: Profile, body: JsonBody | None) -> None:
    """Raise if the request must be refused. `body` is as the tool sent it, if `needs_body`."""
    if not _is_confined(grant, profile):
        return
    listed = _limit(grant)
    if listed and paths.endpoint(head.method, head.path) is Endpoint.OTHER:
        raise _way_out("this path can have the API contact any host", hosts.PUBLIC)
    # The profile's own header replaces the tool's.
    ours = {name.lower().encode() for name in profile.headers}
    for name in _PAYER_HEADERS:
        if name in head.fields and name not in ours:
            raise _other_payer(f"the header {name.decode()}", profile)
    if body is not None and needs_body(head, grant, profile):
        await off_loop(len(body), partial(_check_body, body, profile, listed))


def _is_confined(grant: Grant, profile: Profile) -> bool:
    return grant.hosts is not None or grant.terms.has_budget or profile.budget is not None


def _limit(grant: Grant) -> hosts.Hosts | None:
    """Return the hosts that the grant's sandbox may reach, unless that is every public one."""
    return None if grant.hosts is None or (found := _parsed(grant.hosts)).public else found


def _check_body(body: JsonBody, profile: Profile, listed: hosts.Hosts | None) -> None:
    policy = body.get("billing_policy")
    if policy and not (isinstance(policy, dict) and policy.get("bill_to") in (None, "self")):
        raise _other_payer("billing_policy", profile)
    for name in filter(body.raw, _PAYER_FIELDS):
        raise _other_payer(name, profile)
    for what, host, port in contacts(b"".join(body.pieces)) if listed else ():
        if host is None:
            raise _way_out(f"{what} can have the API contact any host", hosts.PUBLIC)
        if listed and not listed.names(host, port):
            raise _way_out(f"{what} would have the API contact {host}", host)


class Contact(NamedTuple):
    """A host that the API's servers would contact."""

    what: str  # the part of the request that asks for it
    host: str | None = None  # None if it could be any
    port: int | None = None


class _Object(NamedTuple):
    """All that is kept of a JSON object."""

    contacts: tuple[Contact, ...]
    urls: tuple[object, ...]  # its own, which count only if the object is in certain fields


_PLAIN = _Object((), ())


def contacts(body: bytes) -> tuple[Contact, ...]:
    """Return the hosts that a message, or a batch of them, asks the API to contact."""
    if body.count(b",") + body.count(b"[") > _MAX_VALUES:
        raise AuthctlError("too_large", "the body has too many values to be checked for URLs")
    try:
        # Only ASCII matters here, and Latin-1 takes the least memory.
        text = body.removeprefix(b"\xef\xbb\xbf").decode("latin-1")
        whole = json.loads(text, object_pairs_hook=_summary)
        return tuple(each for found in _objects(whole) for each in found.contacts)
    except (ValueError, RecursionError):
        raise AuthctlError("bad_request", "the body cannot be read as JSON") from None


def _summary(pairs: list[tuple[str, object]]) -> _Object:
    """Reduce an object whose values have been reduced. Of two equal keys, both count."""
    found: list[Contact] = []
    urls = tuple(value for key, value in pairs if key == "url")
    for key, value in pairs:
        if key == "type" and value == "url":
            found += _at("a URL", urls)
        elif key == "type" and isinstance(value, str) and (tool := _WEB_TOOL.match(value)):
            for domains in [v for k, v in pairs if k == "allowed_domains"] or [None]:
                found += _within(tool[1], domains)
        elif key == "image_url" and isinstance(value, str):
            found += _at(key, [value])
        elif key not in _ONLY_DATA:
            for inner in _objects(value):
                found += (*_at(f"a URL in {key}", inner.urls * (key in _FETCHED)), *inner.contacts)
    return _Object(tuple(found), urls) if found or urls else _PLAIN


def _objects(value: object) -> Iterator[_Object]:
    if isinstance(value, _Object):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _objects(item)


def _at(what: str, urls: Iterable[object]) -> Iterator[Contact]:
    for url in map(str, urls):
        if not url.startswith("data:"):
            yield Contact(what, *(hosts.of_url(url) or ()))


def _within(tool: str, domains: object) -> Iterator[Contact]:
    if not (domains and isinstance(domains, list)):
        yield Contact(f"{tool} without allowed_domains")
        return
    for domain in domains:
        host = hosts.normal(str(domain).partition("/")[0])
        yield Contact(tool, host)
        yield Contact(tool, host and f"*.{host}")  # the API includes the subdomains


def _way_out(why: str, host: str) -> AuthctlError:
    message = f"{why}, and this sandbox's network is limited"
    return AuthctlError("forbidden", message, f"authctl run --allow-host '{host}' -- TOOL")


def _other_payer(what: str, profile: Profile) -> AuthctlError:
    message = (
        f"{what} chooses who is billed, which a tool in a sandbox or on a budget may not do. "
        f"Leave it out. The headers of the profile {profile.name} can name a workspace"
    )
    return AuthctlError("forbidden", message, "authctl gateway --help")
