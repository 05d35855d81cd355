import contextlib
import json
import tracemalloc
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authctl.errors import AuthctlError
from authctl.standin import prompt
from authctld.api import models, paths
from authctld.api.body import JsonBody
from authctld.api.paths import Endpoint
from authctld.usage import policy
from authctld.usage.policy import GrantLimits, Payer, Policy
from harness.traffic import HAIKU, config, request

SHORT, LONG = {"type": "ephemeral"}, {"type": "ephemeral", "ttl": "1h"}
BIG = "s" * 3073
GLOBAL = SHORT | {"scope": "global"}
CLEARED = {"role": "system", "content": "reminder", "clear_at": "next_user_message"}
PLAIN, WORK = Policy(config()[0]), config()[1]
ADVISOR = {"type": "advisor_20260301", "model": "claude-opus-4-5"}
ADDED_ADVISOR = {"type": "tool_addition", "tool": {"definition": ADVISOR}}
ALIASES = f'[aliases]\nfast = "{HAIKU}"'


def limits(**fields):
    return GrantLimits("id", "tool", **fields)


def turns(count):
    return [{"role": ("user", "assistant")[i % 2], "content": f"turn {i}"} for i in range(count)]


def text(words, mark=None):
    return {"type": "text", "text": words} | ({"cache_control": mark} if mark else {})


def marks(value, path=""):
    """Where each mark is."""
    if not isinstance(value, dict | list):
        return {}
    found = {}
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        found |= (
            {path: inner} if inner and key == "cache_control" else marks(inner, f"{path}/{key}")
        )
    return found


def inspected(sent, grant=None, top="", endpoint=Endpoint.MESSAGE, cloud=None):
    chosen, work = config(top)
    body = JsonBody(sent if isinstance(sent, bytes) else json.dumps(sent).encode())
    return Policy(chosen).check(body, grant or limits(), Payer(work, cloud=cloud), endpoint)


def sent_bytes(checked):
    return b"".join(checked.body.pieces)


def marked(sent, retention, cloud=None, **spacing):
    body, grant = JsonBody(json.dumps(sent, **spacing).encode()), limits(cache_retention=retention)
    checked = PLAIN.check(body, grant, Payer(WORK, cloud=cloud), Endpoint.MESSAGE)
    return sent if checked.body is body else json.loads(sent_bytes(checked), object_pairs_hook=once)


def once(pairs):
    assert len(dict(pairs)) == len(pairs)
    return dict(pairs)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, {}),
        ({"system": "s" * 3072, "messages": turns(4)}, {}),
        ({"system": BIG}, {"/system/0": LONG}),
        ({"system": "é" * 1537}, {"/system/0": LONG}),
        ({"system": [text(BIG), text("more"), text(" ")]}, {"/system/1": LONG}),
        ({"tools": [{"name": "a"}, {"name": "b"}]}, {"/tools/1": LONG}),
        ({"tools": [{"name": "a"}, {"name": "b", "defer_loading": True}]}, {"/tools/0": LONG}),
        ({"tools": []}, {}),
        ({"messages": turns(5)}, {"/messages/4/content/0": LONG}),
        (
            {"messages": [*turns(5), {"role": "assistant", "content": [{"type": "thinking"}]}]},
            {},
        ),
        # The tool's own marks stay, and a 1-hour mark may not follow a 5-minute one.
        ({"system": [text(BIG, SHORT), text("more")]}, {"/system/0": SHORT}),
        (
            {"system": [text(BIG, SHORT)], "tools": [{"name": "a"}], "messages": turns(5)},
            {"/tools/0": LONG, "/system/0": SHORT, "/messages/4/content/0": SHORT},
        ),
        # No mark may come before a global one, or in a message that will be cleared.
        ({"system": [text(BIG, GLOBAL)], "tools": [{"name": "a"}]}, {"/system/0": GLOBAL}),
        ({"messages": [*turns(5), CLEARED]}, {"/messages/4/content/0": LONG}),
        ({"cache_control": SHORT, "messages": turns(5)}, {"": SHORT}),
        (
            {"system": [text("s", LONG)] * 3, "tools": [{"name": "a"}], "messages": turns(5)},
            {f"/system/{i}": LONG for i in range(3)} | {"/messages/4/content/0": LONG},
        ),
    ],
)
def test_where_marks_go(fields, expected):
    sent = request() | fields
    result = marked(sent, "long")
    assert marks(result) == expected
    assert (result is sent) == (marks(sent) == expected)


_marks = st.sampled_from([None, None, None, SHORT, LONG, GLOBAL])
_words = st.sampled_from(["a", BIG, "", '"cache_control": {"role"', "\ud83d \\uD", "z" * 70_000])
_text = st.builds(text, _words, _marks) | st.just(text("a") | {"cache_control": None})
_block = st.one_of(
    _text,
    st.builds(lambda inner: {"type": "tool_result", "content": [inner]}, _text),
    st.just({"type": "thinking", "thinking": "hm"}),
    st.just({"type": "tool_use", "input": {"role": {"role": "user", "content": "x"}}}),
)
_message = st.just(CLEARED) | st.fixed_dictionaries(
    {"role": st.just("user"), "content": _words | st.lists(_block, max_size=2)}
)
_tool = st.builds(lambda mark: {"name": "t"} | ({"cache_control": mark} if mark else {}), _marks)
# Written out here, so that a wrong entry in the daemon's table fails.
LIFETIMES = {
    (None, HAIKU): {"5m", "1h"},
    ("Bedrock", HAIKU): {"5m", "1h"},
    ("Bedrock", "us.anthropic.claude-sonnet-4-20250514-v1:0"): {"5m"},
    ("Bedrock", "claude-3-haiku-20240307"): set(),
    ("Bedrock", "arn:aws:bedrock:us-east-1:1:application-inference-profile/x"): set(),
    ("Vertex", "claude-3-7-sonnet@20250219"): {"5m"},
}


@settings(max_examples=300, derandomize=True)
@given(
    st.fixed_dictionaries(
        {"messages": st.lists(_message, min_size=1, max_size=3)},
        optional={
            "system": st.just(BIG) | st.lists(_text, max_size=2),
            "tools": st.lists(_tool | st.just({"name": "d", "defer_loading": True}), max_size=2),
            "cache_control": st.sampled_from([SHORT, LONG]),
        },
    ),
    st.sampled_from(["short", "long"]),
    st.sampled_from([(None, HAIKU)] * 3 + list(LIFETIMES)),
    st.sampled_from([{}, {"indent": 1}, {"separators": (",", ":"), "sort_keys": True}]),
)
def test_marks_never_make_a_valid_request_invalid(sent, retention, where, spacing):
    cloud, model = where
    sent |= {"model": model, "messages": turns(3) + sent["messages"]}
    result = marked(sent, retention, cloud, **spacing)
    assert marks(sent).items() <= marks(result).items()
    added = [mark for path, mark in marks(result).items() if path not in marks(sent)]
    assert {mark.get("ttl", "5m") for mark in added} <= LIFETIMES[where]
    assert marked(result, retention, cloud) is result
    assert unmarked(result) == unmarked(sent)
    try:
        prompt.checked(sent)
    except prompt.InvalidRequest:
        return
    prompt.checked(result)


def unmarked(request):
    """With every text as a block, since only a block can take a mark."""

    def bare(content):
        blocks = prompt.blocks(content)
        return [{k: v for k, v in block.items() if k != "cache_control"} for block in blocks]

    messages = [message | {"content": bare(message["content"])} for message in request["messages"]]
    rest = {name: bare(request.get(name, [])) for name in ("system", "tools")}
    return request | rest | {"messages": messages}


_keys = st.sampled_from(
    [
        *("model", "messages", "system", "tools", "content", "source", "type", "text", "data"),
        *("cache_control", "max_tokens", "fallbacks", "speed"),
    ]
)
_junk = st.recursive(
    st.sampled_from([None, True, -1, 2.5, 10**30, "", "text", "image", "base64", HAIKU, BIG]),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(_keys, inner, max_size=4),
    max_leaves=12,
)


@given(st.dictionaries(_keys, _junk, max_size=4))
def test_any_json_is_sent_or_refused_in_words(fields):
    try:
        seen = inspected(request() | fields, limits(budget=1, cache_retention="long"), ALIASES)
    except AuthctlError as error:
        assert error.code in ("bad_request", "forbidden")
    else:
        assert json.loads(sent_bytes(seen))["model"] == seen.model
        assert seen.estimate.ceiling(seen.price) > 0


@pytest.mark.parametrize(
    ("grant", "model", "profile", "api_key", "expected"),
    [
        ({}, None, None, True, "none"),
        ({}, None, "1h", True, "long"),
        ({}, "5m", "long", True, "short"),
        ({}, "none", "long", True, "none"),
        ({"cache_retention": "long"}, "none", "short", False, "long"),
        ({"cache_retention": "none"}, "long", "long", True, "none"),
        ({"default_retention": "short"}, None, None, True, "short"),
        ({"default_retention": "short"}, None, None, False, "none"),
        ({"default_retention": "short"}, None, "none", True, "none"),
    ],
)
def test_the_most_specific_retention_wins(grant, model, profile, api_key, expected):
    chosen, work = config(
        f'{ALIASES}\n[models.fast]\ncache_retention = "{model}"' if model else "",
        f'cache_retention = "{profile}"' if profile else "",
    )
    rules, payer = Policy(chosen), Payer(work, api_key)
    assert rules.retention(limits(**grant), f"{HAIKU}-20251001", payer) == expected
    without_aliases = Policy(replace(chosen, aliases={}))
    assert expected == "none" or without_aliases.needs_body(limits(**grant), work, Endpoint.MESSAGE)


def test_aliases_and_the_default_model():
    chosen, work = config(f'default_model = "fast"\n{ALIASES}')
    for asked in ("fast", None, "", "default"):
        assert Policy(chosen).model(asked, work) == HAIKU
    assert Policy(chosen).model("other", work) == "other"
    chosen, work = config('default_model = "a"', 'default_model = "b"')
    assert Policy(chosen).model(None, work) == "b"


def test_a_familys_bare_name_is_answered_with_its_pattern():
    with pytest.raises(AuthctlError, match=r"pass --model '\*haiku\*'"):
        inspected(request(HAIKU), limits(models=("haiku",)))
    inspected(request(HAIKU), limits(models=("*haiku*",)))


def test_a_body_is_read_only_for_a_reason_and_changed_only_by_a_policy():
    chosen, work = config(profile="requests_per_second = 5")
    assert not Policy(chosen).needs_body(limits(requests_per_minute=5), work, Endpoint.MESSAGE)
    for odd in (b'{ "model" : "claude-haiku-4-5", "n": 1.10, "s": "\\u00e9" }', b"not JSON"):
        assert inspected(odd, limits(cache_retention="long"), ALIASES).body.pieces[0] is odd
    sent = request("fast", "é \ud83d \\ud \\uD \u2028", system=BIG)
    counted = inspected(sent, limits(cache_retention="long"), ALIASES, Endpoint.COUNT)
    assert json.loads(sent_bytes(counted)) == sent | {"model": HAIKU}
    spliced = inspected(b'\xef\xbb\xbf{"n": [1e999,  1.10], "model": "fast"}', top=ALIASES)
    assert sent_bytes(spliced) == b'{"n":[1e999,  1.10],"model":"%b"}' % HAIKU.encode()


@pytest.mark.parametrize(
    ("sent", "code"),
    [
        (request("fast"), None),
        (request(f"{HAIKU}-20251001"), None),
        (request("claude-sonnet-4-6"), None),
        (request("claude-opus-4-5"), "forbidden"),
        (request(fallbacks=[{"model": "claude-opus-4-5"}]), "forbidden"),
        (request(tools=[ADVISOR]), "forbidden"),
        (request(fallbacks="default"), "forbidden"),
        (request(fallbacks=["claude-opus-4-5"]), "forbidden"),
        (request(text=[ADDED_ADVISOR]), "forbidden"),
        (request("anthropic/claude-sonnet-4.6"), None),
        (b'{"model": "claude-opus-4-5", "\\u006dodel": "fast"}', "bad_request"),
        (b'{"model": "fast", "x": %b}' % (b"[" * 100_000 + b"]" * 100_000), "bad_request"),
        (request("claude-sonnet-4-6", text='\\"' + "[" * 100_000), None),
        (request(None), "bad_request"),
        (b'{"model": "claude-opus-4-5", "model": "fast"}', "bad_request"),
        (b'{"MODEL": "claude-opus-4-5", "model": "fast"}', "bad_request"),
        (b"\x1f\x8b", "bad_request"),
        (b"[" * 100_000, "bad_request"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_grant_for_some_models(sent, code):
    grant = limits(models=("fast", "claude-sonnet-*"))
    if code is None:
        assert inspected(sent, grant, ALIASES).model in (HAIKU, sent["model"])
    else:
        with pytest.raises(AuthctlError) as refusal:
            inspected(sent, grant, ALIASES)
        assert refusal.value.code == code


@pytest.mark.parametrize(
    ("call", "with_budget", "with_models"),
    [
        ("POST /v1/messages", True, True),
        ("POST /v1/messages/count_tokens", True, True),
        ("POST /v1/chat/completions", True, True),
        ("GET /v1/models", True, True),
        ("GET /v1/models/x", True, True),
        ("POST /v1/files", False, True),
        ("GET /v1/messages/batches", False, True),
        ("POST /model/x/count-tokens", False, True),
        ("POST /model/x/invoke", False, False),
        ("POST /v1/messages/batches", False, False),
        ("POST /v1/messages/", False, False),
        ("PUT /v1/messages", False, False),
    ],
)
def test_calls_that_cannot_be_checked_are_refused(call, with_budget, with_models):
    def passes(**fields):
        try:
            policy.check_endpoint(limits(**fields), WORK, paths.endpoint(*call.split()))
        except AuthctlError:
            return False
        return True

    assert (passes(), passes(budget=0), passes(models=("x",))) == (True, with_budget, with_models)


@pytest.mark.parametrize(
    "spelling",
    [
        f"{HAIKU}-20251001",
        f"{HAIKU}@20251001",
        f"anthropic/{HAIKU}",
        "anthropic/claude-haiku-4.5",
        "openrouter/anthropic/claude-4.5-haiku-20251001:thinking",
        "Claude-Haiku-4.5",
        "anthropic--claude-4.5-haiku",
        f"databricks-{HAIKU}",
        f"{HAIKU}[1m]",
        f"publishers/anthropic/models/{HAIKU}@default",
        f"us.anthropic.{HAIKU}-20251001-v1:0",
        f"arn:aws:bedrock:us-east-1:1:inference-profile/global.anthropic.{HAIKU}-20251001-v1:0",
    ],
)
def test_spellings_of_one_model(spelling):
    assert models.plain(models.as_id(spelling)) == HAIKU


def test_what_is_no_model_id_is_never_kept():
    for value in ("my prompt", "a\x1b[2J", "x" * 201, "sk-ant-api03-abc", 5):
        assert models.as_id(value) is None


def test_every_model_in_the_table_is_found_under_its_own_name_and_its_ids():
    table = PLAIN.models
    for name, entry in models._listed()["models"].items():
        ids = [table.on_cloud(cloud, name).id for cloud in ("bedrock", "vertex", "foundry")]
        for spelling in filter(None, [name, f"{name}-{entry.get('date', 'latest')}", *ids]):
            assert table.plain(spelling) == name and table.price(spelling)
    assert table.price("anthropic/claude-opus-4.6-fast") is None


def test_the_config_adds_spellings_and_overrides_a_clouds_facts():
    top = f"""[models.{HAIKU}]
spellings = ["team-deployment"]
bedrock = {{ endpoint = "invoke", cache_lifetimes = [] }}"""
    table = Policy(config(top)[0]).models
    assert table.price("team-deployment") == PLAIN.models.price(HAIKU)
    usual = PLAIN.models.on_cloud("bedrock", HAIKU)
    changed = usual._replace(endpoint="invoke", cache_lifetimes=())
    assert table.on_cloud("bedrock", "team-deployment") == changed != usual


_PADDING = {"role": "user", "content": "p" * 70_000}
_DECOYS = [
    ("metadata", {"messages": [{"role": "user", "content": "decoy"}], "x": 1}),
    ("tools", [{"name": "t", "input_schema": {"role": [{"a": 1}], "b": 2}}]),
    ("system", [text('"role" }],"messages":[')]),
    ("messages", [{"role": "user", "content": [ADDED_ADVISOR]}]),
    ("model", "claude-opus-4-5"),
]


@settings(max_examples=150, derandomize=True)
@given(
    st.lists(st.sampled_from(_DECOYS), max_size=2),
    st.lists(_message, max_size=2),
    st.sampled_from([(",", ":"), (", ", ": ")]),
    st.booleans(),
    st.randoms(),
)
def test_a_guess_at_where_the_messages_lie_never_changes_the_outcome(
    decoys, messages, separators, sort_keys, random
):
    fields = [("model", HAIKU), ("messages", [_PADDING, *turns(4), *messages]), *decoys]
    random.shuffle(fields)
    members = (json.dumps({k: v}, separators=separators, sort_keys=sort_keys) for k, v in fields)
    data = ("{" + separators[0].join(member[1:-1] for member in members) + "}").encode()

    def outcome(body):
        grant = limits(models=(HAIKU,), budget=1, cache_retention="long")
        try:
            checked = PLAIN.check(body, grant, Payer(WORK), Endpoint.MESSAGE)
        except AuthctlError as error:
            return error.code
        return sent_bytes(checked), checked.estimate

    # A view is never guessed at.
    assert outcome(JsonBody(data)) == outcome(JsonBody(memoryview(data)))
    assert len(dict(fields)) == len(fields) or outcome(JsonBody(data)) == "bad_request"


def test_a_fallback_that_the_server_picks_is_reserved_at_the_highest_price():
    checked = inspected(request(fallbacks="default"), limits(budget=1))
    assert (checked.price.usual.output, checked.estimate.attempts) == (75, 2)


@pytest.mark.parametrize(
    ("fields", "refused"),
    [
        (b'"messages":[%b{}]' % (b"{}," * 2_000_000), True),
        (b'"tools":[%b{}]' % (b"{}," * 2_000_000), True),
        (b'"fallbacks":[%b[]]' % (b"[]," * 2_000_000), True),
        (b'"messages":[%b0]' % (b"0," * 3_000_000), True),
        (b",".join(b'"%d":0' % n for n in range(600_000)), True),
        (b'"metadata":[%b[]]' % (b"[]," * 2_000_000), False),
        (b'"messages":[%b{"content":"%b"}]' % (b'{"content":"a"},' * 5, b"x" * 6_000_000), False),
    ],
    ids=range(7),
)
def test_no_body_is_read_into_more_memory_than_a_part_of_its_size(fields, refused):
    body = JsonBody(b'{"model":"%b",%b}' % (HAIKU.encode(), fields))
    grant, checked = limits(budget=1, cache_retention="long"), None
    inspected(request(), grant)  # so that imports are not measured
    tracemalloc.start()
    try:
        with contextlib.suppress(AuthctlError):
            checked = PLAIN.check(body, grant, Payer(WORK), Endpoint.MESSAGE)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (checked is None, peak < len(body) / 4) == (refused, True)
    assert refused or (b"cache_control" in sent_bytes(checked)) == (b"messages" in fields)
