"""What attempts reserve and are charged, on trio's mock clock."""

import json
import os
import shutil
import time

import pytest

from authctld.api.prompt import MAX_MARKS
from authctld.usage import attempt as attempts
from harness.books import COST, JSON, SSE, Books, answer, grant, send
from harness.traffic import HAIKU, events, message, request

pytestmark = pytest.mark.usefixtures("no_threads")

OPUS, SONNET = "claude-opus-4-5", "claude-sonnet-4-5"
ADVISOR = {"type": "advisor_20260301", "name": "advisor", "model": OPUS}
CREATE, MARK = {"type": "create"}, {"type": "ephemeral"}
NEXT_TURN = request(thread={"type": "continue", "previous_message_id": "msg_1"})
FIRST_REPLY = message() | {"id": "msg_1"}


def sent(attempt):
    return json.loads(b"".join(attempt.checked.body.pieces))


def test_every_state_can_be_settled_and_none_is_entered_twice():
    order = list(attempts.State)
    for state in order[:-1]:
        assert attempts.State.SETTLED in attempts.NEXT[state]
    assert all(order.index(b) > order.index(a) for a in order for b in attempts.NEXT[a])


async def test_calls_with_no_price_count_against_a_later_budget(tmp_path, autojump_clock):
    books = Books(tmp_path)
    await books.call(grant(), request("mine"), message("mine", output=100_000))
    await books.admission.save()
    books = Books(tmp_path)
    await books.call(grant(budget=1))
    assert (
        "models count as the dearest until the config gives their price" in books.refused[0].message
    )
    await books.config.edit({("models", "mine", "price"): {"input": 0, "output": 1}})
    await books.call(grant(budget=1))
    assert await books.spent(grant(budget=1)) == pytest.approx(0.1 + COST)


async def test_a_stream_that_a_kill_cuts_is_charged_for_the_time_that_it_ran(tmp_path):
    (folder := tmp_path / "before").mkdir()
    books, limits = Books(folder), grant(budget=10)
    await books.admission.save()
    attempt = await books.admit(limits, request(stream=True, max_tokens=64_000))
    send(attempt)
    answer(attempt, 200, SSE)
    attempt.feed(events()[0])
    after = shutil.copytree(folder, tmp_path / "after")
    os.utime(after / "usage.journal", (alive := time.time() + 100, alive))
    for _ in range(2):
        books = Books(after)
        assert await books.spent(limits) == pytest.approx((100 + 20) * 200 * 5e-6, abs=0.01)
        await books.admission.save()


@pytest.mark.parametrize("restart", [False, True])
async def test_a_threads_advisor_is_reserved_for_in_every_later_turn(
    tmp_path, autojump_clock, restart
):
    books, limits = Books(tmp_path), grant(budget=5)
    await books.call(limits, request(thread=CREATE, tools=[ADVISOR]), FIRST_REPLY)
    if restart:
        await books.admission.save()
        books = Books(tmp_path)
    steps = [message()["usage"], {"model": OPUS, "input_tokens": 400_000}]  # $2
    await books.crowd(*[limits] * 10, body=NEXT_TURN, reply=message(iterations=steps), seconds=1)
    assert await books.spent(limits) == pytest.approx(4 * COST + 6)
    await books.call(grant("b", models=(HAIKU,)), NEXT_TURN)
    assert f"and not {OPUS}" in books.refused[-1].message


async def test_turns_of_a_known_thread_run_at_once_and_reserve_for_its_length(
    tmp_path, autojump_clock
):
    books, limits = Books(tmp_path), grant(budget=1)
    await books.call(limits, request(thread=CREATE), message(input=100_000) | {"id": "msg_1"})
    await books.crowd(*[limits] * 10, body=NEXT_TURN, seconds=1)
    assert books.times == [0] * 10 + [1]


@pytest.mark.parametrize("own", range(MAX_MARKS + 1))
async def test_the_cache_policy_leaves_a_thread_four_marks_at_most(tmp_path, own):
    books, limits = Books(tmp_path), grant(cache_retention="short")
    long = {"messages": request()["messages"] * 5, "tools": [{"name": "t"}]}
    system = [{"type": "text", "text": "s" * 4000, "cache_control": MARK}] * own or "s" * 4000
    create = await books.admit(limits, request(thread=CREATE, system=system) | long)
    send(create)
    answer(create, 200, JSON)
    create.feed(json.dumps(FIRST_REPLY).encode())
    create.settle(whole=True)
    first = sent(create)
    turn = json.dumps(sent(await books.admit(limits, NEXT_TURN | long)))
    assert json.dumps(first).count("cache_control") == max(own, 1)
    first.pop("cache_control", None)  # which only that request has
    assert (json.dumps(first) + turn).count("cache_control") == max(own, 1)


async def test_each_step_is_priced_by_the_length_of_its_own_prompt(tmp_path):
    books, step = Books(tmp_path), {"type": "message", "input_tokens": 80_000}
    await books.call(
        grant("a"), request(SONNET), message(SONNET, 240_000, 0, iterations=[step] * 3)
    )
    await books.call(grant("b"), request(SONNET), message(SONNET, 240_000, 0))
    assert [row.cost for row in (await books.report("tool")).values()] == pytest.approx(
        [0.72, 1.44]
    )


async def test_a_run_inside_a_run_spends_the_outer_budget_too(tmp_path, autojump_clock):
    books, outer = Books(tmp_path), grant("outer", budget=0.012, models=(HAIKU,))
    inner, other = grant("inner", budget=1, outer=outer), grant("other", outer=outer)
    await books.call(inner, request(OPUS))
    await books.crowd(*[inner, other] * 4, seconds=1)
    await books.call(outer)
    assert [tool for tool, _ in books.admitted] == ["inner", "other", "inner"]
    assert [error.code for error in books.refused] == ["forbidden"] + ["budget_spent"] * 6
    assert "outer has spent" in books.refused[1].message
    assert await books.spent(outer) == (await books.total()).cost == pytest.approx(3 * COST)
    books.admission.change(grant("outer", budget=1))
    await books.call(inner)
    assert await books.spent(inner) == pytest.approx(3 * COST)


async def test_an_outer_runs_rate_binds_the_runs_inside(tmp_path, autojump_clock):
    books, outer = Books(tmp_path), grant("outer", requests_per_minute=1)
    await books.crowd(grant("a", outer=outer), grant("b", outer=outer))
    assert "the grant outer is limited" in books.refused[0].message


async def test_a_renamed_profile_keeps_what_it_spent_and_what_is_in_flight(tmp_path):
    books = Books(tmp_path, '[profiles.new]\nkind = "api_key"')
    await books.call(grant())
    send(attempt := await books.admit(grant()))
    await books.admission.rename_profile("work", "new")
    answer(attempt, 200, JSON)
    attempt.feed(json.dumps(message()).encode())
    attempt.settle(whole=True)
    profiles = books.config.current.profiles
    spent = [await books.admission.profile_spent(profiles[name]) for name in ("work", "new")]
    assert spent == [0, pytest.approx(2 * COST)]


@pytest.mark.parametrize(
    ("profile", "model", "expected"), [("false", "true", [1, 0]), ("true", "false", [0, 1])]
)
async def test_context_1m_can_be_set_for_one_model(tmp_path, profile, model, expected):
    books = Books(tmp_path, f"[models.{SONNET}]\ncontext_1m = {model}", f"context_1m = {profile}")
    names = f"{SONNET}-20250929", HAIKU
    assert [len((await books.admit(grant(), request(name))).betas) for name in names] == expected
    assert not (await books.admit(grant(), request(SONNET), api_key=False)).betas
