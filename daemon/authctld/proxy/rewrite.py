"""The little that the proxy changes in a request and in a reply."""

import re
import weakref
from collections.abc import Mapping, Sequence
from urllib.parse import quote, unquote, unquote_plus, urlencode, urlsplit

from authctl.common import api
from authctld.api.dialect import Headers
from authctld.credentials.kinds.kind import Credential
from authctld.proxy import masking
from authctld.proxy.guards import CHAT, GRANT_HEADERS, Head

_HOP_BY_HOP = frozenset(
    (
        b"connection",
        b"keep-alive",
        b"proxy-authenticate",
        b"proxy-authorization",
        b"proxy-connection",
        b"te",
        b"trailer",
        b"transfer-encoding",
        b"upgrade",
    )
)
_NOT_SENT_ON = _HOP_BY_HOP | {*GRANT_HEADERS, b"host", b"content-length", b"expect"}
_BETA, _VERSION = b"anthropic-beta", b"anthropic-version"
_SECRET_NAME = re.compile(r"auth|cookie|credential|key|pass|secret|sig|token", re.IGNORECASE)
_RESULTS_URL = re.compile(rb'("results_url"\s*:\s*")[^"]*?(?=\\?/v1\\?/messages\\?/batches\\?/)')


class Destination:
    """What a credential does to each request, worked out once."""

    def __init__(self, credential: Credential) -> None:
        assert credential.base_url
        self.origin = api.origin(credential.base_url)
        self._prefix = urlsplit(credential.base_url).path
        self._params = frozenset(credential.params)
        self._query = urlencode(credential.params, quote_via=quote)
        headers = {name.encode(): value.encode() for name, value in credential.headers.items()}
        beta, self._version = headers.pop(_BETA, None), headers.pop(_VERSION, None)
        self._betas = (beta.decode(),) if beta else ()
        self._host = host(self.origin)
        self._headers = list(headers.items())
        self._replaced = _NOT_SENT_ON | headers.keys()
        secrets = [each.reveal() for each in (credential.secret, *credential.secrets)]
        if b"x-api-key" in headers and b"authorization" not in headers:
            headers[b"authorization"] = b"Bearer " + headers.pop(b"x-api-key")
        self._chat_headers = list(headers.items())  # that endpoint takes a key as a bearer token
        self._in_errors = masking.spellings(secrets, masking.SHORTEST)
        # A gateway may report an error after a 200. But a model may write a team's name too, so
        # fewer values count there, and the API's own answers are never changed.
        named = {**credential.headers, **credential.params}.items()
        secrets = [secrets[0], *(value for name, value in named if _SECRET_NAME.search(name))]
        secrets = [] if self.origin == api.BASE_URL else secrets
        self._in_answers = masking.spellings(secrets, masking.SHORTEST_IN_AN_ANSWER)

    def secrets(self, status: int) -> tuple[bytes, ...]:
        """What to mask in a reply."""
        return self._in_answers if status < 300 else self._in_errors

    def target(self, head: Head) -> str:
        if not self._query:
            return self._prefix + head.target
        ours = self._params
        pairs = head.target.partition("?")[2].split("&")
        kept = [pair for pair in pairs if pair and unquote_plus(pair.split("=")[0]) not in ours]
        return f"{self._prefix}{head.path}?{'&'.join([*kept, self._query])}"

    def headers(self, head: Head, betas: Sequence[str]) -> Headers:
        """The tool's headers, with the credential in place of the grant."""
        headers = _with_betas(
            _without(head.headers, head.fields, self._replaced), (*self._betas, *betas)
        )
        if self._version and _VERSION not in head.fields:
            headers.append((_VERSION, self._version))
        return [self._host, *headers, *(self._chat_headers if head.path == CHAT else self._headers)]


_destinations: dict[int, Destination] = {}


def destination(credential: Credential) -> Destination:
    """It is forgotten with the credential, so `lock` and `remove` leave no key here."""
    if (found := _destinations.get(id(credential))) is None:
        found = _destinations[id(credential)] = Destination(credential)
        weakref.finalize(credential, _destinations.pop, id(credential))
    return found


def host(origin: str) -> tuple[bytes, bytes]:
    name = origin.partition("://")[2]
    return b"Host", name.encode("ascii" if name.isascii() else "idna")


def for_dialect(head: Head, betas: Sequence[str]) -> Headers:
    """A translation needs a reply that is not compressed."""
    headers = _without(head.headers, head.fields, _NOT_SENT_ON | {b"accept-encoding"})
    return [*_with_betas(headers, betas), (b"accept-encoding", b"identity")]


def for_tool(headers: Headers, fields: Mapping[bytes, bytes]) -> Headers:
    return _without(headers, fields, _HOP_BY_HOP)


def for_new_body(headers: Headers, length: int) -> Headers:
    stale = (b"content-length", b"content-encoding", b"etag")
    kept = [pair for pair in headers if pair[0].lower() not in stale]
    return [*kept, (b"content-length", b"%d" % length)]


def with_our_results_url(batches: bytes, our_host: bytes) -> bytes:
    """The SDKs follow a batch's absolute `results_url`, and would take their grant to the API."""
    return _RESULTS_URL.sub(lambda found: found[1] + b"http://" + our_host, batches)


def quotes_params(headers: Headers, params: Mapping[str, str]) -> bool:
    """A redirect to a sign-in page often carries the whole URL, escaped once or twice more."""
    secrets = [value for value in params.values() if len(value) >= masking.SHORTEST]
    text = b"\n".join(value for _, value in headers).decode("latin-1")
    for _ in range(4):
        if any(secret in text for secret in secrets):
            return True
        text = unquote(text)
    return False


def as_text(headers: Headers) -> dict[str, str]:
    return {name.decode().lower(): value.decode("latin-1") for name, value in headers}


def _without(headers: Headers, fields: Mapping[bytes, bytes], names: frozenset[bytes]) -> Headers:
    if (listed := fields.get(b"connection", b"keep-alive").lower()) != b"keep-alive":
        names = names.union(map(bytes.strip, listed.split(b",")))
    if b"transfer-encoding" in fields:
        names = names.union([b"content-length"])
    return [pair for pair in headers if pair[0].lower() not in names]


def _with_betas(headers: Headers, betas: Sequence[str]) -> Headers:
    if not betas:
        return headers
    theirs = [value.decode("latin-1") for name, value in headers if name.lower() == _BETA]
    merged = api.merge_betas(*theirs, *betas).encode("latin-1")
    return [*(pair for pair in headers if pair[0].lower() != _BETA), (_BETA, merged)]
