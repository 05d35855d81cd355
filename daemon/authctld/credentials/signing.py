"""Sign a request and mask its reply, so that the proxy never handles a secret by itself."""

import hashlib
import json
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, cast
from urllib.parse import quote, quote_plus, unquote, unquote_plus, urlencode

from authctl.common import api
from authctl.common.messages.lookup import SubscriptionLimit
from authctld.accounts.account import Account, billed
from authctld.api.dialect import Call, Headers
from authctld.base.secret import Secret
from authctld.credentials.kinds.kind import Credential

_SHORTEST = 8  # a shorter value is as likely to be a word of an error message
# In an answer, only what no model writes by chance. A local server's key may be "not-needed".
_SHORTEST_IN_AN_ANSWER = 20
# As `html.escape` does it. That module's tables would take half a megabyte.
_HTML = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#x27;"})
SECRET_NAME = re.compile(r"auth|cookie|credential|key|pass|secret|sig|token", re.IGNORECASE)


class Mask:
    """Replaces the secrets in one reply with as many stars, so that Content-Length stays true."""

    def __init__(self, secrets: Sequence[bytes]) -> None:
        self.is_needed = bool(secrets)
        self._secrets = secrets
        self._held = b""

    def text(self, data: bytes) -> bytes:
        for secret in self._secrets:
            if secret in data:
                data = data.replace(secret, b"*" * len(secret))
        return data

    def headers(self, headers: Headers) -> Headers:
        text = b"\n".join(chain.from_iterable(headers))
        if self.text(text) is text:
            return headers
        return [(self.text(name), self.text(value)) for name, value in headers]

    def feed(self, piece: bytes, *, last: bool = False) -> bytes:
        """Mask the next piece of a body. An end that could start a secret is held back."""
        data = self.text(self._held + piece)
        cut = len(data)
        if not (last or data.endswith(b"\n")):  # no secret holds one, and each event ends with one
            for secret in self._secrets:
                at = max(len(data) - len(secret), -1)
                while (at := data.find(secret[0], at + 1, cut)) >= 0:
                    if secret.startswith(data[at:]):
                        cut = at
        self._held = data[cut:]
        return data[:cut]


class Signer:
    """A credential as the proxy sees it. No public attribute is secret."""

    def __init__(self, credential: Credential) -> None:
        assert credential.base_url
        self.profile, self.generation = credential.profile, credential.generation
        self.base_url, self.dialect = credential.base_url, credential.dialect
        self.fix, self.renews = credential.about.fix, credential.about.renews
        self.subscription, self._standing = credential.about.subscription, credential.standing
        is_token = api.OAUTH_BETA in credential.headers.get("anthropic-beta", "")
        self.is_key = not (is_token or self.subscription)  # whichever header carries it
        headers = {name.encode(): value.encode() for name, value in credential.headers.items()}
        # The API's options, such as betas. The proxy merges them with the tool's before signing.
        self.options = {n: headers.pop(n) for n in list(headers) if n.startswith(b"anthropic-")}
        self._headers, self._as_bearer = headers, dict(headers)
        if b"x-api-key" in headers and b"authorization" not in headers:
            self._as_bearer[b"authorization"] = b"Bearer " + self._as_bearer.pop(b"x-api-key")
        self._params, self._aws_keys = credential.params, credential.aws_keys
        secrets = [each.reveal() for each in (credential.secret, *credential.secrets)]
        self._in_errors = spellings(secrets, _SHORTEST)
        # A gateway may report an error after a 200. But a model may write a team's name too, so
        # fewer values count there, and the API's own answers are never changed.
        named = {**credential.headers, **credential.params}.items()
        secrets = [secrets[0], *(value for name, value in named if SECRET_NAME.search(name))]
        secrets += [each.reveal() for each in self._aws_keys]
        is_the_api = api.origin(self.base_url) == api.BASE_URL
        self._in_answers = () if is_the_api else spellings(secrets, _SHORTEST_IN_AN_ANSWER)

    @property
    def account(self) -> Account | None:
        return self._standing.account

    def billed(self, fields: Mapping[bytes, bytes]) -> str:
        """Name the account that a reply with these headers was billed to. Empty if unknown."""
        return str(billed(self.account, fields) or "")

    def limits(self) -> dict[str, SubscriptionLimit]:
        """Return how much of a subscription's limits is known to be used."""
        return self._standing.limits(time.time())

    def sign(self, call: Call) -> tuple[str, Headers]:
        """Return the call's URL and headers, with the credential in them."""
        url, ours = call.url, self._as_bearer if call.wants_bearer else self._headers
        if self._params:
            address, _, query = url.partition("?")
            pairs = filter(None, query.split("&"))
            kept = [pair for pair in pairs if unquote_plus(pair.split("=")[0]) not in self._params]
            url = f"{address}?{'&'.join([*kept, urlencode(self._params, quote_via=quote)])}"
        headers = [*(pair for pair in call.headers if pair[0].lower() not in ours), *ours.items()]
        return url, _sigv4(self._aws_keys, call, url, headers) if self._aws_keys else headers

    def mask(self, status: int) -> Mask:
        """Return a mask for one reply."""
        return Mask(self._in_answers if status < 300 else self._in_errors)

    def params_are_in(self, headers: Headers) -> bool:
        """Whether a redirect quotes our query, as one to a sign-in page does, escaped again."""
        secrets = [value for value in self._params.values() if len(value) >= _SHORTEST]
        text = b"\n".join(value for _, value in headers).decode("latin-1")
        for _ in range(4):
            if any(secret in text for secret in secrets):
                return True
            text = unquote(text)
        return False


def signer_of(credential: Credential) -> Signer:
    """Return a credential's signer. It goes with the credential, so `lock` leaves no key here."""
    if (signer := credential.signer) is None:
        object.__setattr__(credential, "signer", signer := Signer(credential))
    return cast(Signer, signer)


def spellings(secrets: Iterable[str], shortest: int) -> tuple[bytes, ...]:
    """Spell each secret as it is, and as JSON, a URL or a page would. The longest comes first."""
    found: set[str] = set()
    for value in secrets:
        for secret in {value, *value.split()[-1:]}:  # the token of `Bearer TOKEN`
            if len(secret) >= shortest:
                in_json, in_url = json.dumps(secret)[1:-1], quote(secret, safe="")
                found |= {secret, in_json, in_json.replace("/", "\\/"), secret.translate(_HTML)}
                found |= {in_url, quote(secret), quote_plus(secret), quote(in_url)}
    return tuple(sorted((each.encode(errors="replace") for each in found), key=len, reverse=True))


def _sigv4(keys: Sequence[Secret], call: Call, url: str, headers: Headers) -> Headers:
    """Return the headers with AWS's signature in place of the bearer token."""
    from botocore.auth import SigV4Auth
    from botocore.awsrequest import AWSRequest
    from botocore.credentials import Credentials

    assert call.aws_scope
    request = AWSRequest(call.method, url)
    for name, value in headers:
        # Only those that carry meaning are covered. A company's proxy may rewrite the others.
        if name.startswith((b"content-type", b"x-amz", b"anthropic-")):
            request.headers[name.decode()] = value.decode(errors="replace")
    key_id, secret, *token = map(Secret.reveal, keys)
    digest = hashlib.sha256()
    for piece in call.body.pieces:
        digest.update(piece)
    auth: Any = SigV4Auth(Credentials(key_id, secret, *token), *call.aws_scope)
    auth.payload = lambda _: digest.hexdigest()  # it would want the body in one piece
    auth.add_auth(request)
    return [pair for pair in headers if pair[0] != b"authorization"] + [
        (name.encode(), request.headers[name].encode())
        for name in ("authorization", "x-amz-date", "x-amz-security-token")
        if name in request.headers
    ]
