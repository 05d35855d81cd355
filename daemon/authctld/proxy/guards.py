"""Which requests the proxy takes, and how it refuses the others."""

import errno
import json
import math
import re
import resource
from typing import NamedTuple
from urllib.parse import unquote

from authctl.common.codes import Code
from authctl.common.places import is_standalone
from authctl.common.shell import GRANT_PREFIX
from authctl.errors import AuthctlError
from authctld.accounts.cooldown import Held
from authctld.api.dialect import Headers

MIB = 1024 * 1024
MAX_MESSAGE = 32 * MIB  # the API's own limits
MAX_BATCH = 256 * MIB
MAX_UPLOAD = 501 * MIB  # a file of 500, and the form around it
_MOST_FILES = 16384

GRANT_HEADERS = (b"authorization", b"x-api-key", b"api-key")
# Bare, after a scheme, or as the key id of an AWS signature: botocore sends no bearer over http.
_GRANT = re.compile(rb"%b[^\s/,]*" % GRANT_PREFIX.encode())
# No public DNS answers for .internal. Desktop container engines reach our loopback by these.
_LOCAL_HOST = re.compile(
    rb"(?:127\.0\.0\.1|localhost\.?|\[::1\]|host\.(?:docker|containers)\.internal)(?::\d{1,5})?",
    re.IGNORECASE,
)
# Not TRACE, whose reply would quote the credential, nor CONNECT.
_METHODS = frozenset(("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"))
CHAT = "/v1/chat/completions"  # Anthropic's own endpoint for OpenAI's format
_MESSAGES = ("/v1/messages", "/v1/messages/count_tokens", CHAT)
_BATCHES = re.compile(r"/v1/messages/batches(?:/[^/]+(?:/cancel)?)?")
# Some tools expect the base URL to end in /v1.
_WITHOUT_V1 = re.compile(r"/(?:messages|models|chat/completions|files|skills)(?:[/?]|$)")
_MODELS = re.compile(r"/v1/models(?:/[\w.:@%-]+)?")
_CLIMBING = re.compile(r"/\.\.?(?:[/;]|$)|//|[\\#\x00-\x1f]")


class Head(NamedTuple):
    method: str
    target: str  # with the query
    path: str
    headers: Headers  # in the order and case sent
    fields: dict[bytes, bytes]  # the same, by lower-case name
    token: bytes
    length: int | None  # None for a chunked body
    retries_itself: bool


def inspect(method: bytes, target: bytes, headers: Headers, fields: dict[bytes, bytes]) -> Head:
    """What the proxy needs of a request that has been parsed, unless it must be refused."""
    if b"origin" in fields:  # stops a web page from using the proxy
        raise AuthctlError("forbidden", "the proxy refuses web pages (the Origin header)")
    length: int | None = int(fields.get(b"content-length", b"").lstrip(b"0") or 0)
    if b"transfer-encoding" in fields:
        length = None
        # Stops request smuggling.
        if fields[b"transfer-encoding"].lower() != b"chunked" or b"content-length" in fields:
            message = "send either Content-Length or Transfer-Encoding: chunked"
            raise AuthctlError("bad_request", message)
    if b"," in (host := fields.get(b"host", b"")):
        raise AuthctlError("bad_request", "the request has two Host headers")
    if not _LOCAL_HOST.fullmatch(host):  # stops DNS rebinding
        raise AuthctlError("forbidden", "the Host header must be 127.0.0.1 or localhost")
    verb, text = method.decode(), target.decode("latin-1")
    if not text.startswith("/v1/") and _WITHOUT_V1.match(text):
        text = f"/v1{text}"
    path = text.partition("?")[0]
    if verb not in _METHODS:
        raise AuthctlError("forbidden", "the proxy does not pass this method")
    # Stops a tool from naming another host, or from leaving the paths that its grant opens.
    odd = path not in _MESSAGES and (path[:1] != "/" or _CLIMBING.search(unquote(unquote(path))))
    if odd or not (text.isascii() and text.isprintable()):
        message = "the target must be a plain path such as /v1/messages, with no .. or //"
        raise AuthctlError("bad_request", message)
    tokens = set(_GRANT.findall(b",".join(filter(None, map(fields.get, GRANT_HEADERS)))))
    if len(tokens) > 1:
        raise AuthctlError("bad_grant", "the request holds two different grants")
    if not tokens:
        message = "the proxy takes a grant, in x-api-key or as a bearer token, and no real key"
        raise AuthctlError("bad_grant", message, "authctl run -- TOOL")
    retries_itself = b"x-stainless-retry-count" in fields  # the official SDKs send it
    return Head(verb, text, path, headers, fields, tokens.pop(), length, retries_itself)


def is_open_to_all(method: str, path: str) -> bool:
    """Messages in either format, token counting and models."""
    if method == "POST":
        return path in _MESSAGES
    return method in ("GET", "HEAD") and _MODELS.fullmatch(path) is not None


def describes_batches(path: str) -> bool:
    """Whether the reply may hold a batch's `results_url`."""
    return _BATCHES.fullmatch(path) is not None


def body_limit(path: str) -> int:
    if path in _MESSAGES:
        return MAX_MESSAGE
    return MAX_BATCH if path == "/v1/messages/batches" else MAX_UPLOAD


def too_large(limit: int) -> AuthctlError:
    return AuthctlError("too_large", f"this request's body may be at most {limit // MIB} MiB")


def closed_path(head: Head, *, standing: bool) -> AuthctlError:
    opened = f"POST {', '.join(_MESSAGES)} and GET /v1/models"
    path = re.sub(r"(sk-ant-|authctl-grant-)[^/]*", r"\1...", head.path)[:200]
    message = f"this grant does not open {head.method} {path}, only {opened}"
    if head.path.startswith("/v1/v1/"):
        return AuthctlError("forbidden", f"{message}. Take /v1 off the tool's base URL")
    if head.path.removeprefix("/v1") == "/responses":
        return AuthctlError("forbidden", f"{message}. Set the tool to use Chat Completions")
    fix = "grant create NEW_NAME --any-path" if standing else "run --any-path -- TOOL"
    return AuthctlError("forbidden", message, f"authctl {fix}")


def overloaded(limit: str) -> AuthctlError:
    return AuthctlError("overloaded", f"the proxy is full: {limit}", None, 1.0)


def open_file_limit() -> int:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return _MOST_FILES if soft == resource.RLIM_INFINITY else min(soft, _MOST_FILES)


def file_limit_text() -> str:
    return f"all that the daemon's limit of {open_file_limit():,} open files (ulimit -n) allows"


def out_of_files(number: int | None) -> AuthctlError | None:
    """The refusal for this errno, if it means that no descriptor is left."""
    if number == errno.ENFILE:
        return overloaded("the system's limit of open files is reached")
    return overloaded(f"it has opened {file_limit_text()}") if number == errno.EMFILE else None


# code: (status, the API's error type, whether trying again can help)
_MEANINGS: dict[Code, tuple[int, str, bool]] = {
    "bad_request": (400, "invalid_request_error", False),
    "bad_grant": (401, "authentication_error", False),
    "rejected": (401, "authentication_error", False),
    "renewed": (401, "authentication_error", True),
    "budget_spent": (402, "billing_error", False),
    "forbidden": (403, "permission_error", False),
    "unsupported": (404, "not_found_error", False),
    "stalled": (408, "timeout_error", True),
    "too_large": (413, "request_too_large", False),
    "rate_limited": (429, "rate_limit_error", True),
    "cooling_down": (429, "rate_limit_error", True),
    "head_too_large": (431, "request_too_large", False),
    "internal": (500, "api_error", False),
    "unreachable": (502, "api_error", True),
    "redirected": (502, "api_error", False),
    "retrying": (503, "api_error", True),
    "overloaded": (503, "overloaded_error", True),
    "stopping": (503, "api_error", True),
    "locked": (503, "api_error", False),
    "bad_config": (503, "api_error", False),
    "not_saved": (503, "api_error", True),
    "timeout": (504, "timeout_error", True),
}
_NO_CREDENTIAL = (401, "authentication_error", False)  # needs_login, missing and the like


def refusal(error: AuthctlError) -> tuple[int, Headers, bytes]:
    if isinstance(error, Held) and error.cooldown.error:
        return error.reply()  # the API's own words, so that the SDK's typed errors work
    error = error.for_a_job() if is_standalone() else error
    status, kind, again = _MEANINGS.get(error.code, _NO_CREDENTIAL)
    detail = {"type": kind, "message": f"authctl: {error}", "code": error.code, "fix": error.fix}
    body = json.dumps({"type": "error", "error": {**detail, "reason": error.message}}).encode()
    headers = [
        (b"content-type", b"application/json"),
        (b"content-length", b"%d" % len(body)),
        (b"x-should-retry", b"true" if again else b"false"),
    ]
    if again and error.retry_after is not None and math.isfinite(error.retry_after):
        headers.append((b"retry-after", b"%d" % math.ceil(error.retry_after)))
    return status, headers, body
