"""Limits and budgets, on trio's mock clock."""

import json

import pytest
import trio
import trio.testing
from hypothesis import given, settings
from hypothesis import strategies as st

from authctld.usage import fair_queue, rate_limits
from authctld.usage.database import Tally
from harness.books import COST, DAY, JSON, SSE, Books, answer, grant, send
from harness.traffic import HAIKU, event, events, message, request

pytestmark = pytest.mark.usefixtures("no_threads")


async def test_tools_share_a_profiles_rate_and_take_turns(tmp_path, autojump_clock):
    books = Books(tmp_path, profile="requests_per_second = 1")
    await books.crowd(*[grant("a")] * 6, *[grant("b")] * 2, grant("c"))
    assert "".join(tool for tool, _ in books.admitted) == "aabcabaaa"
    assert books.times == list(range(9))


async def test_the_queue_is_bounded_in_length_and_in_time(tmp_path, autojump_clock):
    books = Books(tmp_path, profile="requests_per_second = 1")
    await books.crowd(*[grant("a")] * 150, grant("b"))
    full = [error for error in books.refused if "queue is full" in error.message]
    assert len(full) == 150 - fair_queue.MAX_WAITING_A_TOOL - 2
    assert ("b", 2) in books.admitted
    assert trio.current_time() < rate_limits.MAX_WAIT + 1
    assert {(error.code, error.retry_after > 0) for error in books.refused} == {
        ("rate_limited", True)
    }
    assert (await books.total())[:2] == (151, len(books.refused))


async def test_a_wait_that_is_too_long_is_refused_at_once_with_its_length(tmp_path, autojump_clock):
    books = Books(tmp_path)
    await books.crowd(*[grant(requests_per_minute=2)] * 3, grant("b", requests_per_minute=2))
    assert books.times == [0, 0, 0]
    assert books.refused[0].retry_after == pytest.approx(60)
    assert "the grant a is limited to 2 requests a minute" in books.refused[0].message
    await trio.sleep(45)
    await books.call(grant(requests_per_minute=2))
    assert books.times[-1] == 60


async def test_a_models_rate_covers_its_spellings_and_no_other_model(tmp_path, autojump_clock):
    books = Books(tmp_path, f'[aliases]\nfast = "{HAIKU}"\n[models.fast]\nrequests_per_minute = 2')
    for tool, model in enumerate(["fast", f"{HAIKU}-20251001", HAIKU, "claude-opus-4-5"]):
        await books.call(grant(str(tool)), request(model))
    assert [tool for tool, _ in books.admitted] == ["0", "1", "3"]


@pytest.mark.parametrize(
    ("usage", "admitted"),
    [
        ({"input": 10, "output": 10, "cache_read_input_tokens": 10**6}, 3),
        ({"input": 10, "output": 900}, 1),
        ({"input": 0, "output": 0, "cache_creation_input_tokens": 900}, 1),
    ],
)
async def test_a_token_limit_goes_by_the_real_counts(tmp_path, autojump_clock, usage, admitted):
    books = Books(tmp_path, f"[models.{HAIKU}]\ntokens_per_minute = 1000")
    body = request(text="x" * 1800)  # guessed at over 600 tokens, so one runs at a time
    await books.crowd(*[grant()] * 3, body=body, reply=message(**usage), seconds=2)
    assert books.times == [0, 2, 4][:admitted]


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.floats(0, 3), st.floats(0, 4) | st.just(99)),
        max_size=25,
    )
)
def test_no_second_holds_more_than_the_limit_whoever_gives_up(arrivals):
    shared, started = rate_limits.Limit("p", "requests", 2, 1), []

    async def one(limiter, tool, at, patience):
        await trio.sleep(at)
        with trio.move_on_after(patience) as scope:
            await limiter.wait(
                fair_queue.Waiter(tool), [rate_limits.Limit(tool, "requests", 3, 1), shared], 0
            )
            started.append(trio.current_time())
        assert patience < 99 or not scope.cancelled_caught

    async def main():
        limiter = rate_limits.Limiter()
        async with trio.open_nursery() as nursery:
            for arrival in arrivals:
                nursery.start_soon(one, limiter, *arrival)
        await trio.sleep(1)
        now = trio.current_time()
        await limiter.wait(fair_queue.Waiter("late"), [shared], 0)
        await limiter.wait(fair_queue.Waiter("late"), [shared], 0)
        assert trio.current_time() == now

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    assert all(b - a > 0.999 for a, b in zip(started, started[2:], strict=False))


async def test_room_that_a_request_did_not_use_goes_to_those_that_wait(tmp_path, autojump_clock):
    books, limits = Books(tmp_path), grant(budget=0.012)
    await books.crowd(*[limits] * 50, reply=message(output=10), seconds=1)
    assert books.times[:4] == [0, 0, 0, 1]
    assert (len(books.admitted), books.refused) == (50, [])
    assert await books.spent(limits) == pytest.approx(50 * 0.00006)


@pytest.mark.parametrize(("period", "admitted"), [("total", 1), ("month", 2), ("day", 4)])
async def test_a_budget_starts_again_with_its_period(tmp_path, autojump_clock, period, admitted):
    books, limits = Books(tmp_path), grant(budget=0.001, period=period)
    for _ in range(4):  # 30 January to 2 February
        await books.call(limits)
        await books.call(limits)
        await trio.sleep(DAY)
    assert len(books.admitted) == admitted
    assert {error.code for error in books.refused} == {"budget_spent"}


PDF = [{"type": "document", "source": {"type": "url", "url": "https://example.com/a.pdf"}}]
SEARCH = [{"type": "web_search_20250305", "name": "web_search", "max_uses": 3}]
LONG_STREAM = request(stream=True, max_tokens=64_000)
STARTED, OVERLOADED = events()[0], event("error", error={"type": "overloaded_error"})


@pytest.mark.parametrize(
    ("body", "status", "data", "seconds", "low", "high"),
    [
        (request(), 529, b"", 0, 0, 0),
        (request(stream=True), 200, b"".join(events()), 0, COST, COST),
        # Hanging up before the closing counts is no way round a budget.
        (request(), None, b"", 0, COST, 0.0052),
        (request(text=PDF), None, b"", 1, 1, 1.01),
        (request(text=PDF, stream=True), None, b"", 1, 1, 1.01),
        (request(stream=True, tools=SEARCH), 200, STARTED, 0, 1.03, 1.04),
        # But a stream that stops is not charged all of max_tokens, nor a PDF that it has counted.
        (LONG_STREAM, 200, STARTED, 10, 0.03, 0.031),
        (LONG_STREAM, 200, b"".join(events("abc" * 9000)[:3]), 0, 0.045, 0.046),
        (request(text=PDF, stream=True), 200, STARTED, 0, COST, COST),
        (request(stream=True, tools=SEARCH), 200, STARTED + OVERLOADED, 0, COST, COST),
        # Bedrock may hold the cache's counts back until the end.
        (
            request(text="x" * 90_000, stream=True, cache_control={"ttl": "5m"}),
            200,
            STARTED,
            0,
            0.11,
            0.12,
        ),
    ],
    ids=range(11),
)
async def test_what_a_call_that_broke_off_is_charged(
    tmp_path, autojump_clock, body, status, data, seconds, low, high
):
    books, limits = Books(tmp_path), grant(budget=5)
    attempt = await books.admit(limits, body)
    send(attempt)
    await trio.sleep(seconds)
    if status:
        answer(attempt, status, SSE)
        attempt.feed(data)
    attempt.settle(whole=False)
    spent, total = await books.spent(limits), await books.total()
    assert low - 1e-9 <= spent <= high + 1e-9
    assert total.cost == pytest.approx(spent) and not total.unpriced
    exact = status == 529 or b"message_delta" in data
    assert (total.estimated, total.estimated_cost > 0 or low == 0.045) == (not exact, not exact)


async def test_an_unsent_call_is_free_and_an_unreadable_answer_is_charged_in_full(tmp_path):
    books, limits = Books(tmp_path), grant(budget=5)
    (await books.admit(limits)).settle(whole=False)
    assert await books.spent(limits) == 0
    attempt = await books.admit(limits, LONG_STREAM)
    send(attempt)
    answer(attempt, 200, [*SSE, (b"content-encoding", b"novel")])
    assert attempt.feed(b"?") == b"?"
    attempt.settle(whole=True)
    assert await books.spent(limits) > 0.32


async def test_a_request_that_a_rate_refuses_gives_its_share_of_the_budget_back(
    tmp_path, autojump_clock
):
    books, limits = Books(tmp_path), grant(budget=0.006, requests_per_minute=1)
    for pause in (0, 0, 60):
        await trio.sleep(pause)
        await books.call(limits)
    assert (books.times, [error.code for error in books.refused]) == ([0, 60], ["rate_limited"])


async def test_a_budget_refuses_an_unpriced_model_until_the_config_prices_it(
    tmp_path, autojump_clock
):
    books, limits = Books(tmp_path), grant(budget=1)
    await books.call(limits, request("mine"))
    assert "the price of mine is unknown. Set the tool to use" in books.refused[0].message
    await books.config.edit({("models", "mine", "price"): {"input": 0, "output": 100}})
    await books.call(limits, request("mine"))
    assert await books.spent(limits) == pytest.approx(0.1)


async def test_a_damaged_database_stops_budgets_only_and_loses_no_new_usage(
    tmp_path, autojump_clock
):
    books, file = Books(tmp_path), tmp_path / "usage.db"
    file.write_bytes(b"junk" * 100)
    await books.call(grant("free"))
    await books.call(grant(budget=1))
    await books.admission.save()
    assert [error.code for error in books.refused] == ["forbidden"]
    assert books.admission.problems()[0].fix == f"mv {file} {file}.damaged"
    assert file.read_bytes() == b"junk" * 100
    file.unlink()
    assert (await books.total())[:4] == (2, 1, 10, 1000)
    assert books.admission.problems() == []


async def test_a_mended_database_is_noticed_with_no_traffic(tmp_path, autojump_clock, nursery):
    books, file = Books(tmp_path), tmp_path / "usage.db"
    nursery.start_soon(books.admission.run)
    file.write_bytes(b"junk" * 100)
    assert (await books.admission.activity(grant())).spent is None
    await trio.sleep(25)
    assert books.admission.problems()
    file.unlink()
    await trio.sleep(25)
    assert not books.admission.problems()


async def test_a_message_in_a_clouds_own_api_is_metered(tmp_path, autojump_clock):
    books = Books(tmp_path)
    attempt = await books.admit(grant(), path="/model/x/invoke")
    send(attempt)
    await trio.sleep(2)
    answer(attempt, 200, JSON)
    await trio.sleep(3)
    attempt.feed(json.dumps(message()).encode())
    attempt.settle(whole=True)
    assert await books.total() == pytest.approx(Tally(1, 0, 10, 1000, 0, 0, COST, 0, 0, 1, 2, 5))
