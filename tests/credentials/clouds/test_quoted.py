"""What a cloud profile does with a call that it cannot serve, or an error that quotes it."""

import httpx

from authctl.standin import Reply
from credentials.clouds.accounts import HELLO, add, grant
from harness.proxied import refusal


def test_a_session_token_is_masked_and_openais_format_is_refused(home, standin):
    keys = {"AccessKeyId": "ASIAFAKE", "SecretAccessKey": "fake-secret-access-key"}
    token = keys["SessionToken"] = "fake-session/token+0123456789"
    add(home, standin, "aws", "bedrock", keys)
    url, key = grant(home, "aws")
    with httpx.Client(base_url=url, headers={"x-api-key": key}, verify=False) as tool:
        assert tool.post("/v1/messages", json=HELLO).is_error  # the stand-in has no such path
        error = Reply(403, {"message": f"x-amz-security-token:{token}"}, {"x-debug": token})
        standin.script(standin.requests[-1].route, error)
        reply = tool.post("/v1/messages", json=HELLO)
        assert (reply.status_code, reply.headers["x-debug"]) == (403, "*" * len(token))
        assert "x-amz-security-token" in reply.text and token not in reply.text
        said = refusal(tool.post("/v1/chat/completions", json=HELLO), 404, "unsupported")
        assert "OpenAI" in said["message"]
