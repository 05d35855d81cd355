"""What the three dialects share: requests, and the replies that are translated whole."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode

from authctl.common import api
from authctl.errors import AuthctlError
from authctld.api.body import json_object
from authctld.api.dialect import Call, Headers, Translation, header, without
from authctld.api.models import OnCloud

MESSAGES = "/v1/messages"
COUNT_TOKENS = "/v1/messages/count_tokens"

# A tool's own attempts at authentication. Some hold its grant, and one would change who pays.
_THEIRS = (
    b"authorization",
    b"x-api-key",
    b"api-key",
    b"x-goog-api-key",
    b"x-goog-user-project",
    b"x-amz-date",
    b"x-amz-security-token",
    b"x-amz-content-sha256",
)
_BETA = b"anthropic-beta"
_WAITS = (b"retry-after", b"retry-after-ms")
_PLAIN_NAME = re.compile(r"(claude-[a-z0-9-]+?)(?:-(\d{8})|-latest)?")


class Asked(NamedTuple):
    """The model that a request names."""

    name: str
    chosen: str | None  # the profile's id for it
    undated: str | None  # None if `name` is a cloud's own id, which is sent as it is
    date: str | None
    facts: OnCloud

    @property
    def listed_id(self) -> str | None:
        """The table's id, unless the request is for another date."""
        return self.facts.id if self.undated and self.date == self.facts.date else None


@dataclass(frozen=True, kw_only=True)
class CloudDialect:
    """Translates between the plain API and one cloud's."""

    name: ClassVar[str]  # as messages give it. In lower case, it is a key in the table of models
    own_api: ClassVar[re.Pattern[str]]  # the paths of the cloud's own API that pass through

    base_url: str
    model_ids: Mapping[str, str]  # the profile's, which come before our own rules

    def request(self, call: Call) -> Call:
        """Translate and address a tool's call, unsigned. Raises AuthctlError if it cannot."""
        path, _, query = call.url.partition("?")
        # A server that resolves these would let a grant reach the cloud's other services.
        if {".", ".."} & set(re.split(r"[/\\;]", unquote(path))):
            raise AuthctlError("bad_request", "the path must not have . or .. in it")
        headers = [(name.lower(), value) for name, value in without(call.headers, *_THEIRS)]
        if betas := header(headers, _BETA).decode("latin-1"):
            headers = [*without(headers, _BETA), (_BETA, api.merge_betas(betas).encode("latin-1"))]
        convert = self.pass_through if self.is_own_api(path) else self.translate
        return convert(replace(call, url=path, headers=headers), query)

    def is_own_api(self, path: str) -> bool:
        return bool(self.own_api.fullmatch(path))

    def reply(self, call: Call, status: int, headers: Headers) -> Translation | None:
        """Return what translates the reply to a tool's call, or None if it passes unchanged."""
        if status < 400:
            return None
        _, headers = self.meaning(status, headers)
        if self.is_own_api(call.url.partition("?")[0]):
            return Whole(headers, lambda body: body)
        convert = partial(plain_error, self.name, self.base_url, status)
        return Whole(plain_headers(headers, b"application/json"), convert)

    def meaning(self, status: int, headers: Headers) -> tuple[int, Headers]:
        """Return the head that the plain API would give this refusal, which decides on retries."""
        # From the plain API a 429 that names no time is a spend limit. Here it is a busy moment.
        if status == 429 and not any(header(headers, name) for name in _WAITS):
            return status, [*headers, (b"retry-after", b"1")]
        return status, headers

    def translate(self, call: Call, query: str) -> Call:
        """Translate a call to the plain API. Its `url` is the path."""
        raise NotImplementedError

    def pass_through(self, call: Call, query: str) -> Call:
        """Address a call to the cloud's own API."""
        raise NotImplementedError

    def url(self, address: str, query: str) -> str:
        pairs = parse_qsl(query, keep_blank_values=True)
        return f"{address}?{urlencode(pairs, quote_via=quote)}" if pairs else address

    def asked(self, call: Call) -> Asked:
        """Return the model that a message or a token count names. Refuse any other call."""
        if call.method != "POST" or call.url not in (MESSAGES, COUNT_TOKENS):
            raise self.lacks(call)
        try:
            name = call.body.get("model")
        except AuthctlError as error:
            raise error.about("cannot tell which model is asked for") from None
        if not isinstance(name, str) or not re.search(r"\w", name):
            raise AuthctlError("bad_request", "the body must be a JSON object that names a model")
        if not name.isprintable():
            raise AuthctlError("bad_request", "the model's name must be one line of text")
        facts, known_as = call.models.on_cloud(self.name.lower(), name), call.models.plain(name)
        plain = None if name.endswith("-v1") else _PLAIN_NAME.fullmatch(name)
        undated = plain[1] if plain else None
        chosen = next(filter(None, map(self.model_ids.get, (name, undated or name))), None)
        if plain and self.name != "Foundry":  # there the name is that of a deployment
            undated, chosen = known_as, chosen or self.model_ids.get(known_as)
        return Asked(name, chosen, undated, (plain and plain[2]) or facts.date, facts)

    def lacks(self, call: Call) -> AuthctlError:
        if call.url == "/v1/chat/completions":
            advice = "OpenAI's format needs a profile for Anthropic's own API"
        elif call.url.startswith("/v1/models"):
            advice = "its console lists the models, and messages take their plain names"
        else:
            advice = "that needs a profile for Anthropic's own API"
        what = f"{call.method} {call.url[:100]}"
        return AuthctlError("unsupported", f"{self.name} does not offer {what}; {advice}")


def _api_version(headers: Headers, asked: Asked) -> str:
    """Return the tool's, unless the cloud takes only the first one for this model."""
    version = header(headers, b"anthropic-version").decode("latin-1")
    return version if version and asked.facts.api_version == "any" else api.VERSION


def with_version(headers: Headers, asked: Asked) -> Headers:
    version = _api_version(headers, asked).encode("latin-1")
    return [*without(headers, b"anthropic-version"), (b"anthropic-version", version)]


def version_field(call: Call, asked: Asked, first: str) -> dict[str, object]:
    """Return the API version as a field of the body. The cloud calls the first one `first`."""
    if "anthropic_version" in call.body.fields:
        return {}
    version = _api_version(call.headers, asked)
    return {"anthropic_version": first if version == api.VERSION else version}


def as_json(headers: Headers) -> Headers:
    return [*without(headers, b"content-type"), (b"content-type", b"application/json")]


MAX_BODY = 256 * 1024

_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    408: "timeout_error",
    413: "request_too_large",
    424: "api_error",
    429: "rate_limit_error",
    503: "overloaded_error",
    504: "timeout_error",
    529: "overloaded_error",
}
_WRONG_ADDRESS = (400, 403, 404, 405)  # if the body is not one of the cloud's own errors
_REQUEST_IDS = (b"request-id", b"x-amzn-requestid", b"apim-request-id", b"x-request-id")


class Whole:
    """Holds a reply back until its end. One that is over the limit counts as empty."""

    def __init__(self, headers: Headers, convert: Callable[[bytes], bytes]) -> None:
        self.headers = without(headers, b"content-length")
        self._convert = convert
        self._body = bytearray()

    def feed(self, data: bytes) -> bytes:
        if len(self._body) <= MAX_BODY:
            self._body += data
        return b""

    def finish(self) -> bytes:
        return self._convert(bytes(self._body) if len(self._body) <= MAX_BODY else b"")


def plain_headers(headers: Headers, content_type: bytes) -> Headers:
    """Return a reply's headers as they must be for a body of our own making."""
    ours = [(b"content-type", content_type)]
    if request_id := next(filter(None, (header(headers, name) for name in _REQUEST_IDS)), None):
        ours.append((b"request-id", request_id))
    replaced = (b"content-type", b"content-length", b"content-encoding", b"request-id")
    return without(headers, *replaced) + ours


def error_body(status: int, message: str) -> bytes:
    kind = _ERROR_TYPES.get(status, "invalid_request_error" if status < 500 else "api_error")
    return json.dumps({"type": "error", "error": {"type": kind, "message": message}}).encode()


def plain_error(cloud: str, address: str, status: int, body: bytes) -> bytes:
    """Any cloud's error as the plain API would put it. The message is kept: tools match on it."""
    reply = json_object(body)
    inner = reply["error"] if isinstance(reply.get("error"), dict) else reply
    if reply.get("type") == "error" and inner is not reply:
        return json.dumps(reply).encode()
    message = inner.get("message") or inner.get("Message")
    if isinstance(message, str) and message != "Resource not found":  # Azure's, for a wrong path
        return error_body(status, message)
    advice = f" at {address}; check the profile's base_url, and its region or resource"
    return error_body(status, f"{cloud} answered {status}{advice * (status in _WRONG_ADDRESS)}")
