"""Messages, replies and a tool that holds a grant, for tests of limits, budgets and usage."""

import json
import ssl

import httpx

from authctld.config.parse import parse
from authctld.credentials.kinds.table import CONFIG_KEYS

HAIKU = "claude-haiku-4-5"
SSE = {"content-type": "text/event-stream"}
_NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # the default one is slow to load


def config(top="", profile=""):
    """A config, and its profile `work`."""
    parsed = parse(f'{top}\n[profiles.work]\nkind = "api_key"\n{profile}', CONFIG_KEYS)
    return parsed, parsed.profiles["work"]


def request(model=HAIKU, text="hi", **fields):
    messages = [{"role": "user", "content": text}]
    return {"model": model, "max_tokens": 1000, "messages": messages, **fields}


def message(model=HAIKU, input=10, output=1000, **usage):
    usage |= {"input_tokens": input, "output_tokens": output}
    return {"type": "message", "model": model, "content": [], "usage": usage}


def event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n".encode()


def events(*texts, model=HAIKU, input=10, output=1000, stop="end_turn"):
    """A whole stream."""
    return [
        event("message_start", message=message(model, input, 1)),
        event("content_block_start", index=0, content_block={"type": "text", "text": ""}),
        *(
            event("content_block_delta", index=0, delta={"type": "text_delta", "text": text})
            for text in texts
        ),
        event("content_block_stop", index=0),
        event("message_delta", delta={"stop_reason": stop}, usage={"output_tokens": output}),
        event("message_stop"),
    ]


class Tool:
    """It holds a standing grant, and connects anew for each request."""

    def __init__(self, home, name="tool", **terms):
        made = home.call("grant.create", name=name, **terms)
        self._token, self._socket = made["token"], made["socket"]

    def post(self, body=None, path="/v1/messages", method="POST"):
        body = request() if body is None else body
        headers = {"x-api-key": self._token, "content-type": "application/json"}
        transport = httpx.HTTPTransport(uds=self._socket, verify=_NO_TLS)
        with httpx.Client(transport=transport, timeout=120, trust_env=False) as http:
            content = body if isinstance(body, bytes) else json.dumps(body)
            return http.request(method, f"http://localhost{path}", content=content, headers=headers)


def messages_at(standin):
    return [seen for seen in standin.requests if seen.route == "/v1/messages"]
