"""A plain SDK client behind the real proxy, beside the SDK's own client for each cloud."""

import base64
import contextlib
import json
import threading
from dataclasses import replace

import anthropic
import httpx
import pytest

from authctl.errors import AuthctlError
from authctl.standin.exchange import Reply
from credentials.clouds import sigv4
from credentials.clouds.accounts import HELLO, add, add_all, grant, plain_client, usage
from credentials.clouds.sky import EVENT_STREAM, PROJECT, aws_error, chunk, exception
from harness.home import wait_for

TOOLS = [{"name": "look", "input_schema": {"type": "object"}}]
RICH = {
    "max_tokens": 4096,
    "system": "Be brief.",
    "thinking": {"type": "enabled", "budget_tokens": 2048},
    "tools": TOOLS,
    "messages": [{"role": "user", "content": 'call look {"at": "caf\u00e9 \U0001f600"}'}],
    "betas": ["one-2026-01-01", "two-2026-01-01"],
    "extra_headers": {"anthropic-user-profile-id": "uprof_1"},
}
CHECK = "; check the profile's base_url, and its region or resource"
# Their values are checked apart, or only say which client this is.
UNCOMPARED = ("authorization", "x-amz-date", "content-length", "accept-encoding", "connection")


def counted(call):
    return {name: value for name, value in call.items() if name != "max_tokens"}


def streamed(messages, call):
    return [event.to_dict() for event in messages.create(stream=True, **call)]


def calls(client, model, counting_model):
    """What `client` gets for each kind of call."""
    hello, rich = HELLO | {"model": model}, RICH | {"model": model}
    counting = {"model": counting_model}
    return [
        client.messages.create(**hello).to_dict(),
        client.beta.messages.create(**rich).to_dict(),
        streamed(client.messages, hello),
        streamed(client.beta.messages, rich),
        client.messages.count_tokens(**counted(hello | counting)).to_dict(),
        client.beta.messages.count_tokens(**counted(rich | counting)).to_dict(),
    ]


def essence(request, first_version=False):
    """The SDK sends an API version that Bedrock refuses for this model, and we must not."""
    body = request.json()
    if "input" in body:
        body = json.loads(base64.b64decode(body["input"]["invokeModel"]["body"]))
    headers = {
        name: value
        for name, value in request.headers.items()
        if name not in UNCOMPARED and not name.startswith(("x-stainless-", "user-agent"))
    }
    if first_version and "anthropic_version" in body:
        body["anthropic_version"] = "bedrock-2023-05-31"
    if first_version and "anthropic-version" in headers:
        headers["anthropic-version"] = "2023-06-01"
    return request.method, request.path, headers, body


def test_the_verifier_agrees_with_the_example_that_aws_publishes():
    date = "20150830T123600Z"
    assert (
        sigv4.signature(
            "wJalrXUtnFEMI/K7MDENG+bPxRfiCYEXAMPLEKEY",
            "20150830/us-east-1/service/aws4_request",
            date,
            *("GET", "/", {"host": "example.amazonaws.com", "x-amz-date": date}, b""),
        )
        == "5fa00fa31553b73ebf1942676e86291e8372ff2a2260956d9b8aae1d763fbf31"
    )


def test_the_proxy_sends_what_the_official_clients_send_and_counts_it(home, sky):
    keys = add_all(home, sky)
    aws = {
        "aws_access_key": keys["AccessKeyId"],
        "aws_secret_key": keys["SecretAccessKey"],
        "aws_session_token": keys["SessionToken"],
        "aws_region": "eu-west-1",
    }
    key = sky.token()
    add(home, sky, "keyed", "bedrock", key)
    foundry_key, token = (home.call("token", profile=p)["token"] for p in ("foundry", "vertex"))
    dated = "anthropic.claude-haiku-4-5-20251001-v1:0"
    official = {
        "invoke": (anthropic.AnthropicBedrock(base_url=sky.url, **aws), f"eu.{dated}", dated),
        "keyed": (
            anthropic.AnthropicBedrock(base_url=sky.url, api_key=key, aws_region="eu-west-1"),
            *(f"eu.{dated}", dated),
        ),
        "mantle": (
            anthropic.AnthropicBedrockMantle(base_url=f"{sky.url}/anthropic", **aws),
            *["anthropic.claude-haiku-4-5"] * 2,
        ),
        "vertex": (
            anthropic.AnthropicVertex(
                base_url=f"{sky.url}/v1", region="us-east5", project_id=PROJECT, access_token=token
            ),
            *["claude-haiku-4-5@20251001"] * 2,
        ),
        "foundry": (
            anthropic.AnthropicFoundry(base_url=f"{sky.url}/anthropic", api_key=foundry_key),
            *["claude-haiku-4-5"] * 2,
        ),
    }
    for profile, (client, *ids) in official.items():
        sky.calls.clear()
        expected = calls(client, *ids)
        for events in expected[2:4]:
            events[-1].pop("amazon-bedrock-invocationMetrics", None)
        got = calls(plain_client(home, profile), *["claude-haiku-4-5-20251001"] * 2)
        assert got == expected, profile
        assert len(sky.calls) == 12
        for theirs, ours in zip(sky.calls[:6], sky.calls[6:], strict=True):
            on_bedrock = profile in ("invoke", "keyed", "mantle")
            assert essence(ours) == essence(theirs, on_bedrock), profile
            if profile in ("invoke", "mantle"):
                assert sky.signer(ours).key_id == keys["AccessKeyId"]
                assert sky.signer(ours) == sky.signer(theirs)
                assert_any_change_breaks_the_signature(sky, ours)
            else:
                assert ours.header("authorization") == theirs.header("authorization")

        wait_for(lambda p=profile: sum(row["requests"] for row in usage(home, p)) == 6)
        (row,) = (row for row in usage(home, profile) if row["output_tokens"])
        sent, made = (
            2 * sum(message["usage"][f"{way}_tokens"] for message in got[:2])
            for way in ("input", "output")
        )
        assert (row["input_tokens"], row["output_tokens"]) == (sent, made)
        assert row["cost"] == pytest.approx((sent * 1 + made * 5) / 1e6)
        assert home.profile(profile)["verified_at"]


def assert_any_change_breaks_the_signature(sky, request):
    assert not sky.signer(replace(request, body=request.body + b" "))
    assert not sky.signer(replace(request, path=f"/x{request.path}"))


def test_errors_come_back_in_the_plain_shape(home, sky):
    keys = add_all(home, sky)
    google = {"error": {"code": 404, "message": "No such model", "status": "NOT_FOUND"}}
    azure = {"error": {"code": "DeploymentNotFound", "message": "No such deployment"}}
    native = {"type": "error", "error": {"type": "billing_error", "message": "Pay"}}
    quoted = f"Denied for {keys['SessionToken']}"
    clients = {name: plain_client(home, name) for name in ("invoke", "mantle", "vertex", "foundry")}
    for profile, reply, kind, message in [
        ("invoke", aws_error(400, "ValidationException", "long"), "invalid_request_error", "long"),
        (
            "invoke",
            aws_error(403, "AccessDenied", quoted),
            "permission_error",
            "Denied for " + "*" * len(keys["SessionToken"]),
        ),
        ("invoke", aws_error(503, "ServiceUnavailable", "busy"), "overloaded_error", "busy"),
        ("mantle", Reply(402, native), "billing_error", "Pay"),
        ("vertex", Reply(404, google), "not_found_error", "No such model"),
        ("vertex", Reply(404, json.dumps([google]).encode()), "not_found_error", "No such model"),
        ("vertex", Reply(502, b"<html>"), "api_error", "Vertex answered 502"),
        (
            "vertex",
            Reply(404, b"<html>"),
            "not_found_error",
            f"Vertex answered 404 at {sky.url}/v1{CHECK}",
        ),
        ("foundry", Reply(404, azure), "not_found_error", "No such deployment"),
    ]:
        sky.next_calls.append(reply)
        with pytest.raises(anthropic.APIStatusError) as caught:
            clients[profile].messages.create(**HELLO)
        assert caught.value.status_code == reply.status
        assert caught.value.body == {"type": "error", "error": {"type": kind, "message": message}}
        assert caught.value.request_id == reply.headers.get("x-amzn-requestid")

    # Throttling names no time. It must not be taken for a spend limit, which lasts.
    sky.next_calls.append(aws_error(429, "ThrottlingException", "Too many requests"))
    with pytest.raises(anthropic.RateLimitError, match="rate_limit_error") as caught:
        clients["invoke"].messages.create(**HELLO)
    assert caught.value.response.headers["retry-after"] == "1"
    assert clients["invoke"].messages.create(**HELLO).content


def test_a_vertex_profile_takes_a_region_for_one_model(home, sky):
    add_all(home, sky)
    home.configure("profiles", "vertex", "model_regions", {"claude-haiku-4-5": "europe-west1"})
    with contextlib.suppress(anthropic.NotFoundError):
        plain_client(home, "vertex").messages.create(**HELLO)
    assert "/locations/europe-west1/" in sky.calls[-1].path
    with pytest.raises(AuthctlError, match="must be a model's name"):
        home.configure("profiles", "vertex", "model_regions", {"haiku": "europe-west1"})


def test_what_a_cloud_lacks_is_named_and_never_sent(home, sky):
    add_all(home, sky)
    for profile, cloud in ("invoke", "Bedrock"), ("vertex", "Vertex"), ("foundry", "Foundry"):
        client = plain_client(home, profile, any_path=True)
        with pytest.raises(anthropic.NotFoundError, match=f"{cloud} does not offer GET /v1/models"):
            client.models.list()
        with pytest.raises(anthropic.NotFoundError, match="profile for Anthropic's own API"):
            client.messages.batches.create(requests=[])
        for body in b"", b"[]", b'{"model": 4}', b'{"model": ".."}', b'{"model": "a\\nb"}':
            with pytest.raises(anthropic.BadRequestError, match="model"):
                client.post("/v1/messages", content=body, cast_to=object)
    assert not sky.calls
    assert client.get("/v1/files", cast_to=object) == {"data": []}  # Foundry has these


def test_a_bedrock_stream_is_passed_on_as_it_comes_and_its_failures_are_events(home, sky):
    add(home, sky, "aws", "bedrock", sky.aws_keys())
    url, token = grant(home, "aws")
    start, go_on = chunk({"type": "message_start"}), threading.Event()
    for rest, kind, message in [
        (exception("throttlingException", "Slow down"), "rate_limit_error", "Slow down"),
        (start[:-1] + b"!", "api_error", "Bedrock's stream is damaged"),
        (start[:20], "api_error", "Bedrock's stream ended early"),
    ]:
        go_on.clear()
        sky.next_calls.append(Reply.stream([start, go_on, rest], headers=EVENT_STREAM))
        with httpx.stream(
            "POST",
            f"{url}/v1/messages",
            headers={"x-api-key": token},
            json=HELLO | {"stream": True},
            timeout=60,
        ) as reply:
            assert reply.headers["content-type"].startswith("text/event-stream")
            lines = filter(None, reply.iter_lines())
            assert next(lines) == "event: message_start"
            go_on.set()
            _, name, data = lines
        assert name == "event: error"
        assert json.loads(data.removeprefix("data: "))["error"] == {
            "type": kind,
            "message": message,
        }
    assert sky.calls[0].json()["anthropic_version"] == "bedrock-2023-05-31"


def test_an_api_key_falls_back_to_a_cloud_and_the_tool_sees_no_difference(home, sky, standin):
    add(home, sky, "aws", "bedrock", sky.aws_keys())
    home.add_key(standin, fallback=["aws"])
    client = plain_client(home, "work", budget=1.0)
    direct = client.messages.create(**HELLO)
    standin.script("/v1/messages", Reply(429, headers={"retry-after": "600"}))
    assert client.messages.create(**HELLO).content == direct.content
    assert len(sky.calls) == 1
