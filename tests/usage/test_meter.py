import json
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctld.api import cost, meter
from authctld.api.body import JsonBody
from authctld.api.models import ModelTable, TokenCounts
from authctld.api.prompt import Prompt
from harness.traffic import HAIKU, config, event, events, message, request

TABLE = ModelTable(config()[0])
DECOY = '"usage": {"output_tokens": 1}'


def metered(data, streamed=False, step=65536):
    kind = b"text/event-stream; charset=utf-8" if streamed else b"application/json"
    reading = meter.Meter([(b"Content-Type", kind)])
    for start in range(0, len(data), step):
        reading.take(data[start : start + step])
    reading.finish()
    return reading


def dollars_for(reply, prices=TABLE, asked=None):
    return cost.metered(metered(json.dumps(reply).encode()), prices, asked)[1]


@given(
    st.sampled_from([None, b"\n", b"\r\n", b"\r"]),
    st.integers(1, 300),
    st.text(max_size=20) | st.just(DECOY),
)
def test_counts_are_the_same_however_a_reply_is_cut_up(line_end, step, words):
    data = json.dumps(message() | {"content": [{"type": "text", "text": words}]}).encode()
    if line_end:
        unknown = [b": comment\n\n", event("ping"), event("novel", usage={"output_tokens": 5})]
        data = b"".join([*events(words), *unknown]).replace(b"\n", line_end)
    reading = metered(data, bool(line_end), step)
    assert (reading.model, reading.final, reading.error) == (HAIKU, True, None)
    assert TokenCounts.reported(reading.usage) == TokenCounts(10, 1000)


@given(st.binary(max_size=200), st.booleans())
def test_noise_counts_as_nothing(data, streamed):
    assert not metered(data, streamed).final


@pytest.mark.parametrize("streamed", [False, True])
def test_a_huge_reply_is_metered_in_little_memory(streamed):
    content = [{"text": "x" * 8_000_000}, {"type": "tool_use", "input": json.loads(f"{{{DECOY}}}")}]
    data = json.dumps(message() | {"content": content}).encode()
    data = b"".join(events("x" * 8_000_000)) if streamed else data
    tracemalloc.start()
    try:
        reading = metered(data, streamed)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (reading.model, TokenCounts.reported(reading.usage)) == (HAIKU, TokenCounts(10, 1000))
    assert peak < 2_000_000


def test_an_error_after_the_200_keeps_the_input_and_estimates_the_output():
    reading = metered(b"".join([*events("abc" * 100)[:3], event("error", error={})]), True)
    assert reading.error and not reading.final
    assert cost.metered(reading, TABLE, None)[0] == TokenCounts(10, 100)


MILLION = 1_000_000
_CACHED = {
    "cache_read_input_tokens": MILLION,
    "cache_creation_input_tokens": 3 * MILLION,
    "cache_creation": {"ephemeral_1h_input_tokens": MILLION},
}
_STEPS = [
    {"input_tokens": MILLION, "output_tokens": 0},
    {"input_tokens": MILLION, "output_tokens": 0, "model": "claude-opus-4-5"},
]


@pytest.mark.parametrize(
    ("reply", "dollars"),
    [
        (message(HAIKU, MILLION, MILLION), 1 + 5),
        (message("claude-opus-4-5-20251101", MILLION, MILLION), 5 + 25),
        (message("claude-opus-4-0", MILLION, 0), 15),
        (message("claude-sonnet-4-5", 200_000, MILLION), 0.6 + 15),
        (message("claude-sonnet-4-5", MILLION, MILLION), 6 + 22.5),
        (message(HAIKU, 0, 0, **_CACHED), 0.1 + 2 * 1.25 + 2),
        (message("claude-opus-5", MILLION, 0, speed="fast", inference_geo="us"), 11),
        (message(HAIKU, 0, 0, server_tool_use={"web_search_requests": 3}), 0.03),
        (message(HAIKU, MILLION, 0, iterations=_STEPS), 1 + 5),
        (message(HAIKU, -5, "many"), 0),
        (message("claude-haiku-4-9"), None),
    ],
)
def test_costs(reply, dollars):
    assert dollars_for(reply) == (None if dollars is None else pytest.approx(dollars))


def test_the_config_overrides_a_price():
    prices = ModelTable(
        config("[models.mine]\nprice = { input = 2, output = 0, cache_read = 1 }")[0]
    )
    assert dollars_for(message(HAIKU, 0, 0, **_CACHED), prices, "mine") == pytest.approx(1 + 5 + 4)
    prices = ModelTable(config(f"[models.{HAIKU}]\nprice = {{ input = 0, output = 0 }}")[0])
    assert dollars_for(message(f"{HAIKU}-20251001"), prices) == 0


def test_the_ceiling_covers_what_the_body_does_not_show():
    def guess(*blocks, **fields):
        body = JsonBody(json.dumps(request(text=list(blocks), **fields)).encode().ljust(5000))
        return cost.estimate(body, prompt := Prompt(body), cost.with_prompt(cost.Thread(), prompt))

    def block(kind, source):
        return {"type": kind, "source": {"type": source, "data": "A" * 3998}}

    search = {"type": "web_search_20250305"}
    added = {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": search}}
    assert guess().most == TokenCounts(5000, 1000)
    assert guess(max_tokens=None).most.output == 128_000
    assert guess(max_tokens=None, max_completion_tokens=7, n=2).most.output == 14
    assert guess(block("image", "base64")).most.input == 1000 + 5000
    assert guess(block("document", "base64")).most.input == MILLION
    assert guess({"content": [block("document", "file")]}).most.input == MILLION
    assert guess(tools=[search]).most.input > MILLION < guess(added).most.input
    assert guess(context_management={"edits": [{"type": "compact_20260112"}]}).server_steps
    assert guess(cache_control={"ttl": "1h"}).most == TokenCounts(0, 1000, 0, 5000, 5000)
    second = guess(fallbacks=[{"model": HAIKU, "max_tokens": 9000, "speed": "fast"}])
    assert (second.attempts, second.most.output, second.factor) == (2, 9000, 2)


def test_cache_counts_that_come_only_in_message_stop_are_charged():
    late = {"cache_read_input_tokens": 90_000, "cache_creation_input_tokens": 20_000}
    stream = [*events(input=3, output=4)[:-1], event("message_stop", usage=late)]
    reading = metered(b"".join(stream), True)
    assert reading.final
    assert cost.metered(reading, TABLE, None)[1] == pytest.approx(0.009 + 0.025 + 0.000023)


_HOURLY = {"cache_creation_token_details": {"ephemeral_1h_input_tokens": 100}}


@pytest.mark.parametrize(
    ("usage", "expected"),
    [
        ({}, (1000, 0, 0, 0)),
        ({"prompt_tokens_details": {"cached_tokens": 600}}, (400, 600, 0, 0)),
        ({"prompt_tokens_details": {"cache_write_tokens": 300}}, (700, 0, 300, 0)),
        ({"prompt_tokens_details": {"cache_creation_tokens": 300} | _HOURLY}, (700, 0, 300, 100)),
        ({"cache_read_input_tokens": 600, "cached_tokens": 600}, (400, 600, 0, 0)),
        ({"cache_read_input_tokens": 600, "cache_creation_input_tokens": 900}, (400, 600, 900, 0)),
        ({"cache_read_input_tokens": 5000}, (1000, 5000, 0, 0)),
        ({"input_tokens": 1000, "cached_tokens": 600}, (400, 600, 0, 0)),
        ({"prompt_tokens_details": None, "cached_tokens": "many"}, (1000, 0, 0, 0)),
    ],
)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_gateways_own_fields_are_read(usage, expected, streamed):
    usage = usage | {"prompt_tokens": 1000, "completion_tokens": 7, "web_search_requests": 2}
    data = json.dumps({"model": HAIKU, "choices": [], "usage": usage}).encode()
    reading = metered(b"data: %b\n\n" % data if streamed else data, streamed)
    tokens, dollars = cost.metered(reading, TABLE, None)
    assert (reading.final, tokens) == (True, (expected[0], 7, *expected[1:]))
    assert dollars == pytest.approx(TABLE.price(HAIKU).of(tokens) + 0.02)


@pytest.mark.parametrize(("category", "dollars"), [("cyber", 5), (None, 5), ("bio", 6)])
def test_a_model_that_refused_before_its_fallback_is_billed_by_the_category(category, dollars):
    boundary = {"type": "fallback", "from": {"model": HAIKU}, "trigger": {"category": category}}
    steps = [_STEPS[0] | {"model": HAIKU}, _STEPS[1]]
    reply = message("claude-opus-4-5", MILLION, 0, iterations=steps)
    assert dollars_for(reply | {"content": [boundary, {"type": "text"}]}) == pytest.approx(dollars)
