"""The API half, mostly as the official SDK sees it."""

import anthropic
import httpx
import pytest

from authctl.standin import REPLY_TEXT, StandIn

VERSION = {"anthropic-version": "2023-06-01"}
BETA = {"anthropic-beta": "oauth-2025-04-20"}
HELLO = {
    "model": "claude-haiku-4-5",
    "max_tokens": 99,
    "messages": [{"role": "user", "content": "hi"}],
}


@pytest.fixture
def server():
    with StandIn() as server:
        yield server


@pytest.fixture
def sdk(server):
    options = {"max_retries": 0, "_strict_response_validation": True}
    with anthropic.Anthropic(api_key=server.add_key(), base_url=server.url, **options) as client:
        yield client


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url, trust_env=False) as client:
        yield client


def lenient(sdk):
    """For replies that have only the fields that authctl reads."""
    return anthropic.Anthropic(api_key=sdk.api_key, base_url=sdk.base_url)


def streamed(sdk, **request):
    with sdk.messages.stream(**request) as stream:
        return stream.get_final_message()


def test_credentials_and_headers_are_checked(server, http):
    def status(headers):
        return http.get("/v1/models", headers=headers).status_code

    key = server.add_key()
    bearer = {"authorization": f"Bearer {server.issue()['access_token']}"}
    assert status(VERSION | {"x-api-key": key}) == 200
    assert status(VERSION | {"authorization": f"Bearer {key}"}) == 200
    assert status(VERSION | BETA | bearer) == 200
    assert status({"x-api-key": key}) == 400
    assert status(VERSION) == 401
    assert status(VERSION | bearer) == 401
    assert status(VERSION | BETA | bearer | {"x-api-key": "fake-stray"}) == 401
    server.revoke_key(key)
    server.expire_access_tokens()
    assert status(VERSION | {"x-api-key": key}) == 401
    assert status(VERSION | BETA | bearer) == 401
    assert (server.counts["api_ok"], server.counts["api_401"]) == (3, 5)


def test_models_are_paged_in_the_sdks_shape(server):
    sdk = anthropic.Anthropic(api_key=server.add_key(), base_url=server.url)
    assert [model.id for model in sdk.models.list(limit=2)] == [m["id"] for m in server.models]
    assert len(server.requests) == 2
    assert sdk.models.retrieve("claude-opus-4-5").capabilities.thinking.supported
    with pytest.raises(anthropic.NotFoundError):
        sdk.models.retrieve("nothing")


def test_a_stream_adds_up_to_the_plain_reply(sdk):
    request = HELLO | {"max_tokens": 2000, "thinking": {"type": "enabled", "budget_tokens": 1024}}
    plain, stream = sdk.messages.create(**request), streamed(sdk, **request)
    assert stream.content[0].thinking == plain.content[0].thinking
    assert stream.content[0].signature
    assert stream.content[1].text == plain.content[1].text == REPLY_TEXT
    assert stream.usage == plain.usage
    count = sdk.messages.count_tokens(model=HELLO["model"], messages=HELLO["messages"])
    assert count.input_tokens == plain.usage.input_tokens > 0


def test_a_tool_is_called_and_its_result_echoed(sdk):
    turns = [{"role": "user", "content": 'Please call weather {"city": "Zürich {old}"} now'}]
    request = HELLO | {"messages": turns}
    assert streamed(sdk, **request).stop_reason == "end_turn"
    request["tools"] = [{"name": "weather", "input_schema": {"type": "object"}}]
    first = streamed(sdk, **request)
    (call,) = first.content
    assert (first.stop_reason, call.name) == ("tool_use", "weather")
    assert call.input == {"city": "Zürich {old}"}
    result = {"type": "tool_result", "tool_use_id": call.id, "content": "rain"}
    turns += [{"role": "assistant", "content": [call]}, {"role": "user", "content": [result]}]
    assert streamed(sdk, **request).content[0].text.endswith("rain")


def marked(*lifetimes):
    marks = [{"type": "ephemeral", "ttl": ttl} for ttl in lifetimes]
    return [{"type": "text", "text": "rules", "cache_control": mark} for mark in marks]


def test_cache_marks_show_in_usage(sdk):
    cold = sdk.messages.create(**HELLO, system=marked("1h", "5m", "5m", "5m")).usage
    assert cold.cache_creation_input_tokens == 4 * cold.cache_creation.ephemeral_1h_input_tokens > 0
    assert cold.cache_read_input_tokens == 0
    turns = [*HELLO["messages"], {"role": "assistant", "content": "yes"}, *HELLO["messages"]]
    warm = streamed(sdk, **HELLO | {"messages": turns}, system=marked("5m")).usage
    assert warm.cache_read_input_tokens > 0


@pytest.mark.parametrize(
    "change",
    [
        {"system": marked(*["5m"] * 5)},
        {"system": marked("5m", "1h")},
        {"system": marked(*["5m"] * 4), "cache_control": {"type": "ephemeral"}},
        {"messages": []},
        {"messages": [{"role": "user"}]},
        {"max_tokens": None},
        {"tools": 3},
    ],
)
def test_a_bad_request_is_refused(server, http, change):
    headers = VERSION | {"x-api-key": server.add_key()}
    reply = http.post("/v1/messages", json=HELLO | change, headers=headers)
    assert (reply.status_code, reply.json()["error"]["type"]) == (400, "invalid_request_error")


def test_equal_requests_get_equal_bytes(server, http):
    headers = VERSION | {"x-api-key": server.add_key()}
    first, second = (
        http.post("/v1/messages?beta=true", json=HELLO | {"stream": True}, headers=headers)
        for _ in range(2)
    )
    assert b"event: ping\n" in first.content
    assert (first.headers.raw, first.content) == (second.headers.raw, second.content)


def test_a_message_that_is_too_large_to_keep_is_answered(server, http):
    headers = VERSION | {"x-api-key": server.add_key()}
    body = HELLO | {"system": "x" * 9 * 2**20}
    assert http.post("/v1/messages", json=body, headers=headers).status_code == 200


def test_the_sdk_uploads_a_file(server, sdk):
    uploaded = lenient(sdk).files.upload(file=("a.txt", b"text"))
    assert uploaded.size_bytes == server.requests[-1].length


def test_the_sdk_federates_once_for_each_assertion(server):
    assertion = server.issuer.identity_token()
    credentials = anthropic.WorkloadIdentityCredentials(
        identity_token_provider=lambda: assertion, federation_rule_id="r", organization_id="o"
    )
    with anthropic.Anthropic(credentials=credentials, base_url=server.url) as client:
        assert client.messages.create(**HELLO).content[0].text == REPLY_TEXT
        server.expire_access_tokens()
        with pytest.raises(anthropic.AnthropicError, match="jti_reused"):
            client.with_options(max_retries=1).messages.create(**HELLO)
    assert server.counts["exchanges"] == 1


def test_a_batch_from_upload_to_results_is_billed_at_half_price(server, sdk):
    alone = sdk.messages.with_raw_response.create(**HELLO)
    assert alone.headers["anthropic-ratelimit-requests-remaining"] == "3000"
    usage = alone.parse().usage
    price = (usage.input_tokens + 5 * usage.output_tokens) / 1e6
    assert server.bill.dollars() == pytest.approx(price)
    good = HELLO | {"metadata": {"user_id": "ada"}}
    requests = [{"custom_id": "a", "params": good}, {"custom_id": "b", "params": {}}]
    batches = lenient(sdk).messages.batches
    results = [each.result.type for each in batches.results(batches.create(requests=requests).id)]
    assert results == ["succeeded", "errored"]
    assert server.bill.dollars(sdk.api_key, user="ada") == pytest.approx(price / 2)


def test_a_chat_stream_has_usage_only_on_request(server, http):
    bearer = {"authorization": f"Bearer {server.add_key()}"}

    def post(**more):
        return http.post("/v1/chat/completions", json=HELLO | more, headers=bearer)

    whole = post().json()
    assert whole["choices"][0]["message"]["content"] == REPLY_TEXT
    assert "usage" not in post(stream=True).text
    counted = post(stream=True, stream_options={"include_usage": True}).text
    assert f'"total_tokens": {whole["usage"]["total_tokens"]}' in counted
    assert len(server.bill.charges) == 3
