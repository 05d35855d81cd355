"""Check AWS Signature Version 4 as a server would. It shares no code with botocore, which signs."""

import base64
import hashlib
import hmac
import re
import time
from calendar import timegm
from typing import NamedTuple
from urllib.parse import parse_qsl, quote

_AUTHORIZATION = re.compile(
    r"AWS4-HMAC-SHA256 Credential=(\w+)/(\S+), SignedHeaders=(\S+), Signature=([0-9a-f]{64})"
)


class Signer(NamedTuple):
    key_id: str
    region: str
    service: str
    session_token: str | None


def signature(secret, scope, date, method, target, headers, body):
    path, _, query = target.partition("?")
    pairs = parse_qsl(query, keep_blank_values=True)
    pairs = sorted((quote(name, safe=""), quote(value, safe="")) for name, value in pairs)
    canonical = [
        method,
        quote(path),  # a second time
        "&".join(f"{name}={value}" for name, value in pairs),
        "".join(f"{name}:{' '.join(headers[name].split())}\n" for name in sorted(headers)),
        ";".join(sorted(headers)),
        hashlib.sha256(body).hexdigest(),
    ]
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    digest = hashlib.sha256("\n".join(canonical).encode()).hexdigest()
    return hmac.digest(key, f"AWS4-HMAC-SHA256\n{date}\n{scope}\n{digest}".encode(), "sha256").hex()


def signer_of(request, secrets):
    """Who signed `request`, or made its bearer token. None unless it verifies."""
    authorization = request.header("authorization") or ""
    if token := authorization.partition("Bearer bedrock-api-key-")[2]:
        fields = dict(parse_qsl(base64.b64decode(token).decode().partition("?")[2]))
        key_id, _, scope = fields["X-Amz-Credential"].partition("/")
        claimed, date, _ = (
            fields.pop("X-Amz-Signature"),
            fields["X-Amz-Date"],
            fields.pop("Version"),
        )
        session, lifetime = fields.get("X-Amz-Security-Token"), int(fields["X-Amz-Expires"])
        query = "&".join(f"{name}={quote(value, safe='')}" for name, value in fields.items())
        signed = "POST", f"/?{query}", {"host": "bedrock.amazonaws.com"}, b""
    elif match := _AUTHORIZATION.fullmatch(authorization):
        key_id, scope, names, claimed = match.groups()
        headers = {name: request.headers.get(name, "") for name in names.split(";")}
        needed = {"host", *(name for name in request.headers if name.startswith("x-amz-"))}
        if not needed <= headers.keys():
            return None
        date, session, lifetime = headers["x-amz-date"], headers.get("x-amz-security-token"), 300
        signed = request.method, request.path, headers, request.body
    else:
        return None
    fresh = time.time() < timegm(time.strptime(date, "%Y%m%dT%H%M%SZ")) + lifetime
    if fresh and signature(secrets.get(key_id), scope, date, *signed) == claimed:
        return Signer(key_id, *scope.split("/")[1:3], session)
    return None
