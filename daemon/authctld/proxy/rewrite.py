"""The little that the proxy changes in a request and in a reply."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from authctl.common import api
from authctld.api.dialect import Headers, without
from authctld.credentials import Signer
from authctld.proxy.guards import GRANT_HEADERS, Head

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade".split()
)
_NOT_SENT_ON = _HOP_BY_HOP | {*GRANT_HEADERS, b"host", b"content-length", b"expect"}
_BETA, _VERSION = b"anthropic-beta", b"anthropic-version"
_RESULTS_URL = re.compile(rb'("results_url"\s*:\s*")[^"]*?(?=\\?/v1\\?/messages\\?/batches\\?/)')


@lru_cache(64)
def origin_and_host(start: str) -> tuple[str, bytes]:
    """Return the origin and the Host header for a URL's scheme and host."""
    name = (origin := api.origin(start)).partition("://")[2]
    return origin, name.encode("ascii" if name.isascii() else "idna")


def for_upstream(head: Head, signer: Signer, betas: Sequence[str]) -> Headers:
    """Return the tool's headers without its grant, and with the profile's options and `betas`."""
    ours = dict(signer.options)
    if _VERSION in head.fields or (signer.dialect and signer.dialect.is_own_api(head.path)):
        ours.pop(_VERSION, None)
    if betas or _BETA in ours:
        given = (fields.get(_BETA, b"").decode("latin-1") for fields in (head.fields, ours))
        ours[_BETA] = api.merge_betas(*given, *betas).encode("latin-1")
    ours[b"accept-encoding"] = b"identity"  # each reply is metered and masked on its way back
    return [*_without(head.headers, head.fields, _NOT_SENT_ON.union(ours)), *ours.items()]


def for_tool(headers: Headers, fields: Mapping[bytes, bytes]) -> Headers:
    return _without(headers, fields, _HOP_BY_HOP)


def for_new_body(headers: Headers, length: int) -> Headers:
    kept = without(headers, b"content-length", b"content-encoding", b"etag")
    return [*kept, (b"content-length", b"%d" % length)]


def with_our_results_url(batches: bytes, our_host: bytes) -> bytes:
    """The SDKs follow a batch's absolute `results_url`, and would take their grant to the API."""
    return _RESULTS_URL.sub(lambda found: found[1] + b"http://" + our_host, batches)


def _without(headers: Headers, fields: Mapping[bytes, bytes], names: frozenset[bytes]) -> Headers:
    if (listed := fields.get(b"connection", b"keep-alive").lower()) != b"keep-alive":
        names = names.union(map(bytes.strip, listed.split(b",")))
    if b"transfer-encoding" in fields:
        names = names.union([b"content-length"])
    return [pair for pair in headers if pair[0].lower() not in names]
