"""The pure parts: addresses, model ids and the parsers."""

import json
from dataclasses import replace

import anthropic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import JsonBody
from authctld.api.dialect import Call
from authctld.api.dialects import bedrock, common, event_stream, foundry, vertex
from authctld.api.models import ModelTable
from authctld.api.paths import Endpoint
from credentials.clouds.sky import EVENT_STREAM, chunk
from harness.traffic import config

RUNTIME, MANTLE = (bedrock.address("us-west-2", native=native) for native in (False, True))
SHARED = {"model_ids": {"claude-opus-5": "arn:x/y"}}
BEDROCK = {
    "base_url": MANTLE,
    "region": "us-west-2",
    "geography": "us",
    "endpoint": None,
    "native_url": MANTLE,
    "invoke_url": RUNTIME,
}
DIALECTS = [
    bedrock.BedrockDialect(**BEDROCK, **SHARED),
    vertex.VertexDialect(base_url=vertex.address("eu"), region="eu", project="p", **SHARED),
    foundry.FoundryDialect(base_url=foundry.address("acme"), **SHARED),
]
TABLE = ModelTable(config()[0])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(st.characters(), max_size=8),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["type", "error", "message", "budget_tokens"]), inner)
    ),
    max_leaves=5,
)


def message(model, table=TABLE, **more):
    body = JsonBody(json.dumps({"model": model, **more}).encode())
    return Call("POST", "/v1/messages", [(b"anthropic-version", b"2026-10-21")], body, table)


def fields(call):
    return json.loads(b"".join(call.body.pieces))


def test_the_addresses_are_the_official_clients():
    aws = {"aws_region": "us-west-2", "api_key": "fake-key"}
    pairs = [
        (RUNTIME, anthropic.AnthropicBedrock(**aws)),
        (MANTLE, anthropic.AnthropicBedrockMantle(**aws)),
        (foundry.address("acme"), anthropic.AnthropicFoundry(resource="acme", api_key="fake-key")),
        *(
            (vertex.address(region), anthropic.AnthropicVertex(region=region))
            for region in ("global", "us", "eu", "us-east5")
        ),
    ]
    for ours, client in pairs:
        assert ours == str(client.base_url).rstrip("/")


@pytest.mark.parametrize(
    ("model", "on_bedrock", "on_vertex", "on_foundry"),
    [
        ("claude-haiku-4-5", "anthropic.claude-haiku-4-5", "claude-haiku-4-5@20251001", None),
        ("claude-sonnet-5", "anthropic.claude-sonnet-5", None, None),
        ("claude-opus-5-6", "/model/us.anthropic.claude-opus-5-6/invoke", None, None),
        ("claude-sonnet-5-6", "/model/us.anthropic.claude-sonnet-5-6/invoke", None, None),
        ("claude-fable-5-2", "/model/us.anthropic.claude-fable-5-2/invoke", None, None),
        ("claude-mythos-5-2", "/model/us.anthropic.claude-mythos-5-2/invoke", None, None),
        ("claude-opus-9", "/model/us.anthropic.claude-opus-9/invoke", None, None),
        ("anthropic.claude-sonnet-5", "anthropic.claude-sonnet-5", None, None),
        (
            "claude-opus-4-0",
            "/model/us.anthropic.claude-opus-4-20250514-v1:0/invoke",
            "claude-opus-4@20250514",
            None,
        ),
        ("claude-opus-4-6", "/model/us.anthropic.claude-opus-4-6-v1/invoke", None, None),
        ("claude-sonnet-4-6", "/model/us.anthropic.claude-sonnet-4-6/invoke", None, None),
        (
            "claude-opus-4-5-20251101",
            "/model/us.anthropic.claude-opus-4-5-20251101-v1:0/invoke",
            "claude-opus-4-5@20251101",
            "claude-opus-4-5",
        ),
        ("global.anthropic.claude-x", "/model/global.anthropic.claude-x/invoke", None, None),
        ("claude-opus-5", "/model/arn:x%2Fy/invoke", "arn%3Ax%2Fy", "arn:x/y"),
    ],
)
def test_model_ids(model, on_bedrock, on_vertex, on_foundry):
    """None: the name is left as it is. A path: Bedrock's Messages endpoint lacks the model."""
    aws, google, azure = (dialect.request(message(model)) for dialect in DIALECTS)
    if on_bedrock.startswith("/"):
        assert aws.url == RUNTIME + on_bedrock
    else:
        assert (aws.url, fields(aws)["model"]) == (f"{MANTLE}/v1/messages", on_bedrock)
    assert google.url.endswith(f"/models/{on_vertex or model}:rawPredict")
    assert fields(azure)["model"] == (on_foundry or model)


@pytest.mark.parametrize(
    ("region", "model", "prefix"),
    [
        ("us-east-1", "claude-haiku-4-5", "us"),
        ("us-gov-west-1", "claude-sonnet-4-5", "us-gov"),
        ("eu-central-1", "claude-haiku-4-5", "eu"),
        ("ap-northeast-1", "claude-haiku-4-5", "jp"),
        ("ap-southeast-2", "claude-haiku-4-5", "au"),
        ("ap-northeast-1", "claude-sonnet-4-0", "apac"),
        ("sa-east-1", "claude-haiku-4-5", "global"),
        ("ap-south-1", "claude-haiku-4-5", None),
        ("ap-northeast-1", "claude-opus-4-5", None),
        ("eu-west-1", "claude-opus-5-6", None),
    ],
)
def test_bedrock_keeps_requests_near_their_region_or_asks(region, model, prefix):
    dialect = replace(DIALECTS[0], region=region, geography=None, endpoint="invoke")
    if prefix is None:
        with pytest.raises(AuthctlError, match="geography to one of global, us"):
            dialect.request(message(model))
        dialect, prefix = replace(dialect, geography="global"), "global"
    assert f"/model/{prefix}.anthropic." in dialect.request(message(model)).url


def test_bedrock_gets_the_new_api_version_only_from_claude_4_7_on():
    aws, invoke = DIALECTS[0], replace(DIALECTS[0], endpoint="invoke")
    for model in ("claude-sonnet-4-6", "eu.anthropic.claude-opus-4-6-v1"):
        assert fields(aws.request(message(model)))["anthropic_version"] == "bedrock-2023-05-31"
    assert fields(invoke.request(message("claude-opus-4-7")))["anthropic_version"] == "2026-10-21"
    for model, version in ("claude-haiku-4-5", b"2023-06-01"), ("claude-sonnet-5", b"2026-10-21"):
        assert dict(aws.request(message(model)).headers)[b"anthropic-version"] == version


def test_a_new_model_is_one_table_in_the_config():
    top = """[models.claude-opus-9]
bedrock = { id = "anthropic.claude-opus-9-v3", prefixes = ["us"], api_version = "first" }
vertex = { id = "claude-opus-9@001" }
foundry = { id = "nine" }"""
    call = message("claude-opus-9", ModelTable(config(top)[0]))
    aws, google, azure = (dialect.request(call) for dialect in DIALECTS)
    assert aws.url.endswith("/model/us.anthropic.claude-opus-9-v3/invoke")
    assert fields(aws)["anthropic_version"] == "bedrock-2023-05-31"
    assert "/claude-opus-9@001:" in google.url and fields(azure)["model"] == "nine"


def test_vertex_sends_each_model_to_its_own_region():
    google = replace(DIALECTS[1], model_regions={"claude-4-5-sonnet": "europe-west1"})
    there = f"{vertex.address('europe-west1')}/projects/p/locations/europe-west1/"
    sent = google.request(message("claude-sonnet-4-5-20250929"))
    assert sent.url.startswith(there)
    own = replace(message("x"), url=sent.url.removeprefix(vertex.address("europe-west1")))
    assert google.request(own).url == sent.url
    assert "/locations/eu/" in google.request(message("claude-haiku-4-5")).url
    private = replace(google, base_url="https://private.example/v1")
    assert private.request(message("claude-sonnet-4-5")).url.startswith("https://private.example/")


@pytest.mark.parametrize("dialect", DIALECTS, ids=lambda dialect: dialect.name)
def test_a_translation_copies_no_long_field(dialect):
    call = message("claude-opus-4-5-20251101", messages=["x" * 1_000_000])
    (long,) = (piece for piece in dialect.request(call).body.pieces if len(piece) > 1000)
    assert isinstance(long, memoryview)
    with pytest.raises(AuthctlError, match="OpenAI's format needs a profile for Anthropic's"):
        dialect.request(replace(call, url="/v1/chat/completions"))


def test_the_messages_api_on_the_runtime_host_is_signed_for_that_service():
    dialect = bedrock.BedrockDialect(**BEDROCK | {"native_url": f"{RUNTIME}/anthropic"}, **SHARED)
    assert dialect.request(message("claude-sonnet-5")).aws_scope == ("bedrock", "us-west-2")


@pytest.mark.parametrize(
    ("path", "makes", "counts"),
    [
        ("/model/m/invoke-with-response-stream", True, False),
        ("/model/m/converse", False, False),
        ("/model/m/count-tokens", False, True),
        ("/anthropic/v1/messages", True, False),
        ("/anthropic/v1/messages/batches", False, False),
        ("/projects/p/locations/l/publishers/anthropic/models/m:rawPredict", True, False),
        (
            "/projects/p/locations/l/publishers/anthropic/models/count-tokens:rawPredict",
            False,
            True,
        ),
        ("/v1/sessions/s/messages", False, False),
    ],
)
def test_what_a_path_does(path, makes, counts):
    found = paths.endpoint("POST", path)
    assert (found is Endpoint.CLOUD_MESSAGE, found is Endpoint.PASSIVE) == (makes, counts)


@given(
    st.sampled_from(DIALECTS),
    st.sampled_from(["/v1/messages", "/v1/messages/count_tokens"]),
    st.text(max_size=12) | st.sampled_from(["../x", "a?b#c", "claude-opus-4-6"]),
    st.dictionaries(st.sampled_from(["stream", "thinking", "anthropic_beta", "system"]), JSON),
)
def test_no_body_moves_a_call_off_the_models_paths(dialect, path, model, more):
    call = replace(message(model, **more), url=path, headers=[(b"anthropic-beta", b"b")])
    try:
        sent = dialect.request(call)
    except AuthctlError as error:
        assert error.code == "bad_request"
    else:
        assert dialect.own_api.fullmatch("/" + sent.url.split("/", 3)[3]) and "?" not in sent.url
        assert isinstance(fields(sent), dict)


def translated(data, size):
    stream = event_stream.translation([(b"Content-Type", EVENT_STREAM["content-type"].encode())])
    pieces = [stream.feed(data[start : start + size]) for start in range(0, len(data), size)]
    blocks = (b"".join(pieces) + stream.finish()).decode().split("\n\n")[:-1]
    return [json.loads(block.partition("\ndata: ")[2]) for block in blocks]


def test_cache_counts_in_bedrocks_own_metrics_become_usage():
    metrics = {"cacheReadInputTokenCount": 90_000, "cacheWriteInputTokenCount": 0}
    stop = chunk({"type": "message_stop", "amazon-bedrock-invocationMetrics": metrics})
    assert translated(stop, 99) == [
        {"type": "message_stop", "usage": {"cache_read_input_tokens": 90_000}}
    ]


@given(st.lists(JSON, max_size=3), st.integers(1, 200), st.integers(0), st.integers(1, 255))
def test_a_stream_survives_any_split_and_damage_ends_it_with_an_error(values, size, at, bits):
    events = [*({"type": "new", "value": value} for value in values), {"type": "message_stop"}]
    data = bytearray(b"".join(map(chunk, events)))
    assert translated(bytes(data), size) == json.loads(json.dumps(events))
    data[at % len(data)] ^= bits
    assert translated(bytes(data), size)[-1]["type"] == "error"


@given(st.integers(400, 599), st.binary() | JSON.map(lambda value: json.dumps(value).encode()))
def test_any_error_body_becomes_the_plain_shape(status, body):
    error = json.loads(common.plain_error("Cloud", "https://cloud.example", status, body))
    assert error["type"] == "error"
    assert isinstance(error["error"]["type"], str) and isinstance(error["error"]["message"], str)
