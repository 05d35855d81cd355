"""The three clouds on loopback: their model endpoints, token services and metadata servers."""

import base64
import json
import re
import secrets
import struct
import time
import zlib
from collections import deque
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import unquote

from authctl.standin import messages
from authctl.standin.counts import Counts
from authctl.standin.exchange import Reply
from authctl.standin.listener import Listener
from credentials.clouds import sigv4
from harness.tls import server_context

PROJECT = "acme-ai"
EVENT_STREAM = {"content-type": "application/vnd.amazon.eventstream"}
_METADATA = ("/latest/", "/computeMetadata/", "/metadata/")
_GOOGLE = {"metadata-flavor": "Google", "content-type": "application/json"}


def frame(headers, payload):
    """One message of an AWS event stream."""
    head = b"".join(
        bytes([len(name)]) + name.encode() + b"\x07" + struct.pack(">H", len(text)) + text.encode()
        for name, text in headers.items()
    )
    body = json.dumps(payload).encode()
    prelude = struct.pack(">II", 16 + len(head) + len(body), len(head))
    message = prelude + struct.pack(">I", zlib.crc32(prelude)) + head + body
    return message + struct.pack(">I", zlib.crc32(message))


def chunk(event):
    payload = {"bytes": base64.b64encode(json.dumps(event).encode()).decode(), "p": "abc"}
    return frame({":message-type": "event", ":event-type": "chunk"}, payload)


def exception(name, message):
    return frame({":message-type": "exception", ":exception-type": name}, {"message": message})


def aws_error(status, name, message):
    headers = {"x-amzn-errortype": f"{name}:http://internal/", "x-amzn-requestid": "aws-req-1"}
    return Reply(status, {"message": message}, headers)


class Sky:
    """Answers as the stand-in does, but only to a credential that it has issued."""

    def __init__(self):
        self.lifetime = 3600
        self.calls = []  # to a model
        self.logins = []  # to a token service
        self.metadata = []  # to a metadata server
        self.next_calls, self.next_logins = deque(), deque()  # replies, in place of the usual
        self._aws_secrets, self._aws_sessions, self._tokens = {}, {}, set()
        tls, self.ca_pem = server_context()
        self._listeners = [Listener(0, self._handle, Counts(), each) for each in (None, tls)]
        self.host = f"127.0.0.1:{self._listeners[0].port}"
        self.url = f"http://{self.host}"
        self.tls_url = f"https://127.0.0.1:{self._listeners[1].port}"

    def close(self):
        for listener in self._listeners:
            listener.close()

    def token(self):
        """A bearer token or an API key."""
        self._tokens.add(token := f"fake-{secrets.token_hex(16)}")
        return token

    def aws_keys(self, temporary=False):
        key_id = f"AKID{secrets.token_hex(8).upper()}"
        keys = {"AccessKeyId": key_id, "SecretAccessKey": f"fake-{secrets.token_hex(16)}/+"}
        if temporary:
            keys["SessionToken"] = f"fake-{secrets.token_hex(16)}/+="
            keys["Expiration"] = datetime.fromtimestamp(self._end(), UTC).strftime("%FT%TZ")
        self._aws_secrets[key_id] = keys["SecretAccessKey"]
        self._aws_sessions[key_id] = keys.get("SessionToken")
        return keys

    def revoke_all(self):
        self._aws_secrets.clear()
        self._tokens.clear()

    def signer(self, request):
        signer = sigv4.signer_of(request, self._aws_secrets)
        whole = signer and signer.session_token == self._aws_sessions[signer.key_id]
        return signer if whole else None

    def _end(self):
        return int(time.time()) + self.lifetime

    def _handle(self, request):
        path = request.route
        if path.startswith(_METADATA) or (request.method, path) == ("GET", "/"):
            self.metadata.append(request)
            return self._metadata(path)
        if path.endswith("/openid-configuration"):
            tenant = f"{self.tls_url}/{path.split('/')[1]}"
            places = {"authorization_endpoint": "authorize", "token_endpoint": "token"}
            found = {name: f"{tenant}/oauth2/v2.0/{end}" for name, end in places.items()}
            return Reply(200, found | {"issuer": f"{tenant}/v2.0"})
        if path.endswith("/token") or path.startswith("/sts"):
            self.logins.append(request)
            return self.next_logins.popleft() if self.next_logins else self._login(request)
        self.calls.append(request)
        if not self._knows(request):
            if path.startswith("/model/"):
                return aws_error(403, "ExpiredTokenException", "The security token has expired")
            return Reply(401, {"error": {"code": 401, "message": "invalid credentials"}})
        return self.next_calls.popleft() if self.next_calls else _answer(request)

    def _knows(self, request):
        given = request.header("authorization") or request.header("api-key") or ""
        return given.removeprefix("Bearer ") in self._tokens or self.signer(request)

    def _bearer(self):
        lasts = {"expires_in": self.lifetime, "expires_on": self._end()}
        return {"access_token": self.token(), "token_type": "Bearer", **lasts}

    def _login(self, request):
        if request.route.endswith("/token"):
            return Reply(200, self._bearer())
        action = request.form()["Action"]
        keys = "".join(f"<{name}>{text}</{name}>" for name, text in self.aws_keys(True).items())
        result = f"<{action}Result><Credentials>{keys}</Credentials></{action}Result>"
        return Reply(200, f"<{action}Response>{result}</{action}Response>".encode())

    def _metadata(self, path):
        if path == "/latest/meta-data/iam/security-credentials/machine":
            keys = self.aws_keys(temporary=True)
            return Reply(200, keys | {"Code": "Success", "Token": keys["SessionToken"]})
        if path.startswith("/latest/"):  # a session's token, or the role's name
            return Reply(200, b"machine")
        if path.endswith("/token"):
            return Reply(200, self._bearer(), _GOOGLE)
        if "/service-accounts/" in path:
            return Reply(200, {"email": "machine@example.com", "scopes": []}, _GOOGLE)
        if path.endswith("/project-id") or path == "/":
            return Reply(200, PROJECT.encode(), _GOOGLE | {"content-type": "text/plain"})
        return Reply(404)


def _answer(request):
    path = unquote(request.route)
    if path.endswith("/converse"):
        return Reply(200, {"output": {"message": {"role": "assistant", "content": []}}})
    if path.endswith("/files"):
        return Reply(200, {"data": []})
    body = request.json()
    if path.endswith("/count-tokens"):
        body = json.loads(base64.b64decode(body["input"]["invokeModel"]["body"]))
    # Each cloud's reply names the model as the plain API does.
    named = re.search(r"claude-[a-z]+(-\d\b)+", body.get("model", path))
    body["model"] = named[0] if named else "claude-haiku-4-5"
    framed = path.endswith("/invoke-with-response-stream")
    data = json.dumps(body | ({"stream": True} if framed else {})).encode()
    plain = replace(request, body=data, length=len(data), sha256="0" * 64)
    if "count" in path.rpartition("/")[2]:
        count = messages.count_tokens(plain).body["input_tokens"]
        return Reply(200, {"inputTokens" if path.startswith("/model/") else "input_tokens": count})
    reply = messages.create(plain)
    if not framed:
        return reply
    events = [json.loads(text.partition(b"data: ")[2]) for text in reply.chunks]
    events[-1]["amazon-bedrock-invocationMetrics"] = {"invocationLatency": 1}
    return Reply.stream(map(chunk, events), headers=EVENT_STREAM)
