"""What budgets, `ps` and reports are told, on trio's mock clock."""

import contextlib
import json
import os
import shutil
import sqlite3
import time
from importlib.resources import files

import pytest
import trio

from authctld.api.body import Encoded, JsonBody
from authctld.usage import database, ledger
from authctld.usage.bill import rows
from harness.books import COST, DAY, JSON, SSE, Books, answer, grant, send
from harness.traffic import HAIKU, events, message, request

pytestmark = pytest.mark.usefixtures("no_threads")
CHAT, BATCHES = "/v1/chat/completions", "/v1/messages/batches"


async def test_a_profiles_budget_covers_all_its_tools_and_what_came_before_it(
    tmp_path, autojump_clock
):
    books = Books(tmp_path, '[profiles.other]\nkind = "api_key"')
    await books.call(grant("early"))
    await books.config.edit(
        {("profiles", "work", "budget"): 0.02, ("profiles", "work", "budget_per"): "month"}
    )
    await books.crowd(*map(grant, "abcdefgh"), seconds=1)
    assert len(books.admitted) == 4
    assert {error.code for error in books.refused} == {"budget_spent"}
    assert "the profile work has spent $0.02 of its budget of $0.02" in books.refused[0].message
    await books.call(grant(), path=BATCHES)
    assert "the profile work has a budget" in books.refused[-1].message
    await books.call(grant(), profile="other")
    await trio.sleep(2 * DAY)  # February
    await books.call(grant())
    assert len(books.admitted) == 6


async def test_other_machines_spending_counts_against_a_profiles_budget(tmp_path, autojump_clock):
    books = Books(tmp_path, profile='budget = 1\nbudget_per = "month"')
    books.admission.budgets.elsewhere = lambda *asked: {("work", "2026-01"): 0.999}[asked]
    await books.crowd(grant(), grant())
    assert (len(books.admitted), books.refused[0].code) == (1, "budget_spent")


async def test_requests_that_wait_past_midnight_keep_to_the_new_days_budget(
    tmp_path, autojump_clock
):
    books = Books(tmp_path)
    await trio.sleep(DAY / 2 - 1)
    await books.crowd(*[grant(budget=0.004, period="day")] * 9, seconds=2)
    assert len(books.admitted) == 1  # it ends, and is charged, on the new day


async def test_new_limits_apply_to_calls_that_wait_and_keep_what_was_spent(
    tmp_path, autojump_clock, nursery
):
    books, old = Books(tmp_path), grant(budget=0.001)
    for _ in range(3):
        nursery.start_soon(lambda: books.call(old, seconds=50))
    await trio.sleep(1)
    activity = await books.admission.activity(old)
    assert activity.in_flight == 1
    assert activity.waiting == ("requests in flight may use up the budget of a",) * 2
    books.admission.change(grant(budget=0.012))
    await trio.sleep(60)
    assert books.times == [0, 1, 1]

    books.admission.change(daily := grant(budget=0.012, period="day"))
    await books.call(old)  # as a request that was read before the change would bring
    assert books.refused[0].fix == "authctl grant set id-a --budget 1"
    books.admission.change(grant(models=("other",)))
    await books.call(old)
    assert books.refused[1].code == "forbidden"
    await trio.sleep(DAY)
    assert (await books.admission.activity(daily))[:3] == (0, 0, pytest.approx(3 * COST))


async def test_each_warning_comes_once_and_again_after_a_raise(tmp_path, autojump_clock):
    heard = []

    async def spend(limits, calls):
        books = Books(tmp_path, profile="budget = 0.09")  # a new daemon each time
        books.admission.on_budget += [lambda event: 1 / 0, heard.append]
        for _ in range(calls):
            await books.call(limits)
        await books.admission.save()

    for budget, calls in (0.05, 9), (0.05, 5), (0.08, 4), (1, 9):
        await spend(grant(budget=budget), calls)
    assert [(event.percent, round(event.spent / COST), bool(event.limits)) for event in heard] == [
        (80, 8, True),
        (100, 10, True),
        (80, 13, True),
        (80, 15, False),
        (100, 18, False),
    ]
    assert heard[1].fix == "authctl grant set id-a --budget 1"


async def test_activity_shows_streams_in_flight_and_the_recent_rate(tmp_path, autojump_clock):
    books, limits, finished = Books(tmp_path), grant(budget=1), []
    books.admission.on_finished.append(finished.append)
    attempt = await books.admit(limits, request(stream=True))
    send(attempt)
    answer(attempt, 200, SSE, "req_1")
    stream = events("abc" * 400, input=10_000)
    attempt.feed(b"".join(stream[:3]))
    await trio.sleep(120)
    now = await books.admission.activity(limits)
    assert now[:6] == pytest.approx((0, 0.012, 0, 0.988, 0.012 * 30, 1))
    attempt.feed(b"".join(stream[3:]))
    attempt.settle(whole=True)
    assert (await books.admission.activity(limits))[:6] == pytest.approx(
        (0.015, 0, 0.015, 0.985, 0.015 * 30, 0)
    )
    await trio.sleep(301)
    assert (await books.admission.activity(limits)).per_hour == 0
    await books.call(limits, request("unknown"))
    assert [(f.model, f.status, f.cost, f.request_id, f.refusal) for f in finished] == [
        (HAIKU, 200, 0.015, "req_1", None),
        (None, None, 0, None, "forbidden"),
    ]


async def test_usage_is_filed_by_project_and_run_with_subscriptions_apart(tmp_path):
    books = Books(tmp_path)
    await books.call(grant("a", project="/src/caf\udce9"))
    await books.call(grant("b", project="/src/shop"), subscription=True)
    await books.call(grant("c", project="/src/shop"))
    by_project = await books.report("project")
    assert list(by_project) == ["/src/caf\\udce9", "/src/shop"]
    shop = by_project["/src/shop"]
    assert (shop.cost, shop.subscription_cost) == pytest.approx((2 * COST, COST))
    assert list(await books.report("run")) == ["id-a", "id-b", "id-c"]


async def test_a_batchs_results_are_counted_once_at_half_price(tmp_path):
    good = {"result": {"type": "succeeded", "message": message()}}
    lines = [json.dumps(r).encode() + b"\n" for r in (good, good, {"result": {}}, good)]

    async def fetch(books, data, whole):
        attempt = await books.admit(grant("reader"), path=f"{BATCHES}/b_1/results", method="GET")
        send(attempt)
        answer(attempt, 200, [])
        for start in range(0, len(data), 50):
            attempt.feed(data[start : start + 50])
            await trio.lowlevel.checkpoint()
        attempt.settle(whole=whole)

    books = Books(tmp_path)
    await books.call(grant("maker"), path=BATCHES, reply={"id": "b_1"})
    await fetch(books, b"".join(lines)[:-250], False)
    assert (await books.total())[6:8] == (pytest.approx(COST / 2), 1)
    for _ in range(2):
        books = Books(tmp_path)  # after a restart, and twice at once
        async with trio.open_nursery() as nursery:
            nursery.start_soon(fetch, books, b"".join(lines), True)
            nursery.start_soon(fetch, books, b"".join(lines).strip(), True)
        maker = (await books.report("tool"))["maker"]
        assert (maker.requests, maker.errors, maker.unpriced) == (5, 1, 0)
        assert (await books.total()).cost == maker.cost == pytest.approx(1.5 * COST)


def batch_of(count, model=HAIKU):
    return {"requests": [{"custom_id": "a", "params": request(model, max_tokens=4000)}] * count}


@pytest.mark.parametrize("rename", [None, "at once", "after a restart"])
async def test_a_batch_counts_against_a_later_budget_until_its_results_are_fetched(
    tmp_path, rename
):
    books = Books(tmp_path, '[profiles.new]\nkind = "api_key"')
    send(attempt := await books.admit(grant(), batch_of(100), BATCHES))
    await books.admission.estimate(attempt, Encoded([json.dumps(batch_of(100)).encode()]))
    answer(attempt, 200)
    attempt.feed(b'{"id": "b_1"}')
    attempt.settle(whole=True)
    if rename == "after a restart":
        await books.admission.save()
        books = Books(tmp_path, '[profiles.new]\nkind = "api_key"')
    if rename:
        await books.admission.rename_profile("work", "new")
    await books.admission.save()

    books, name = Books(tmp_path, '[profiles.new]\nkind = "api_key"'), "new" if rename else "work"
    profile = books.config.current.profiles[name]
    assert 1 < await books.admission.profile_spent(profile) < 1.02  # 400,000 tokens at half of $5
    await books.call(grant(budget=1), profile=name)
    assert "until its results are fetched" in books.refused[0].message
    result = {"result": {"type": "succeeded", "message": message()}}
    path = f"{BATCHES}/b_1/results"
    await books.call(grant(), reply=result, path=path, method="GET", profile=name)
    await books.admission.save()
    for each in books, Books(tmp_path):
        assert await each.admission.profile_spent(profile) == pytest.approx(COST / 2)


@pytest.mark.parametrize(
    ("path", "status", "counts"),
    [
        ("/v1/sessions/s_1/events", 200, True),
        ("/v1/sessions", 400, False),
        ("/v1/agents", 200, False),
    ],
)
async def test_a_managed_agents_work_counts_against_a_later_budget(tmp_path, path, status, counts):
    books = Books(tmp_path)
    await books.call(grant(), path=path, status=status)
    await books.call(grant(budget=1))
    assert [error.code for error in books.refused] == ["budget_spent"] * counts
    key = tuple("2026-01-30" if name == "day" else "" for name in rows.KEY)
    published = {key: (await books.report("model"))[""]}
    assert (rows.worth(published, books.admission.models) > 1) == counts


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
@pytest.mark.parametrize("asked", [False, True])
async def test_a_chat_stream_is_metered_and_shows_usage_only_if_the_tool_asked(
    tmp_path, asked, line_end
):
    books = Books(tmp_path)
    options = {"stream_options": {"include_usage": True}} if asked else {}
    attempt = await books.admit(grant(budget=1), request(stream=True, **options), CHAT)
    assert json.loads(b"".join(attempt.checked.body.pieces))["stream_options"] == {
        "include_usage": True
    }
    text = {"choices": [{"delta": {"content": '"choices": []'}}], "usage": None}
    usage = {"choices": [], "usage": {"prompt_tokens": 10, "completion_tokens": 1000}}
    chunks = [b"data: %b%b" % (json.dumps(c).encode(), line_end * 2) for c in (text, usage)]
    data = b"".join([*chunks, b"data: [DONE]"])
    send(attempt)
    answer(attempt, 200, SSE)
    got = [attempt.feed(data[start : start + 7]) for start in range(0, len(data), 7)]
    assert b"".join(got) + attempt.finish() == (data if asked else data.replace(chunks[1], b""))
    attempt.settle(whole=True)
    assert (await books.total())[:9] == pytest.approx((1, 0, 10, 1000, 0, 0, COST, 0, 0))


async def test_the_rate_pool_is_the_model_and_its_speed(tmp_path):
    books = Books(tmp_path, f'[aliases]\nsmall = "{HAIKU}-20251001"')
    bodies = [b'{"model": "small"}', b'{"model": "claude-opus-5", "speed": "fast"}', b"?", b"{}"]
    work = books.config.current.profiles["work"]
    pools = [await books.admission.rate_pool(work, JsonBody(body)) for body in bodies]
    assert pools == [HAIKU, "claude-opus-5 (fast)", None, None]


async def test_a_call_in_flight_at_a_crash_is_charged_once_in_budget_and_usage(tmp_path):
    books, limits = Books(tmp_path), grant(budget=1)
    ended, cut = await books.admit(limits), await books.admit(limits)
    for attempt in ended, cut:
        send(attempt)
    await books.admission.save()
    answer(ended, 400, JSON)
    ended.settle(whole=True)
    await books.admission.save()
    for _ in range(2):
        books = Books(tmp_path)
        spent, total = await books.spent(limits), await books.total()
        assert COST < spent == total.cost == total.estimated_cost < 1.1 * COST


async def test_a_journal_that_outlives_its_save_is_not_counted_again(tmp_path):
    books = Books(tmp_path)
    await books.call(grant())
    journal = shutil.copytree(tmp_path / "usage.journal", tmp_path / "copy")
    await books.admission.save()
    await books.call(grant())  # which only the journal has
    shutil.copytree(journal, tmp_path / "usage.journal", dirs_exist_ok=True)  # as after a kill
    for _ in range(2):
        assert (await Books(tmp_path).total()).cost == pytest.approx(2 * COST)
    assert not os.listdir(tmp_path / "usage.journal")


async def test_any_number_of_grants_is_described_with_one_read(tmp_path, monkeypatch):
    books, reads, read = Books(tmp_path), [], database.balances
    monkeypatch.setattr(database, "balances", lambda *asked: reads.append(1) or read(*asked))
    await books.call(grant("7"))
    found = await books.admission.activities([grant(str(n), period="day") for n in range(2000)])
    assert [n for n, each in enumerate(found) if each.total != 0] == [7]
    assert len(reads) == 1


async def test_a_reader_blocks_no_save(tmp_path):
    books = Books(tmp_path)
    await books.call(grant())
    await books.admission.save()
    with contextlib.closing(sqlite3.connect(tmp_path / "usage.db")) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM usage").fetchone()
        await books.call(grant())
        assert await books.admission.save() is None
    assert (await Books(tmp_path).total()).requests == 2


async def test_spending_that_cannot_be_saved_is_reported_and_kept(tmp_path):
    books = Books(tmp_path)
    (tmp_path / "usage.db").mkdir()
    assert await books.admission.save() is None  # there is nothing to lose yet
    await books.call(grant())
    assert "usage and spending cannot be saved" in (await books.admission.save()).message
    (tmp_path / "usage.db").rmdir()
    assert await books.admission.save() is None
    assert (await Books(tmp_path).total()).cost == COST


@pytest.mark.parametrize("content", [b"", b"junk" * 100])
async def test_an_empty_or_damaged_file_is_a_problem_and_no_fresh_budget(tmp_path, content):
    (tmp_path / "usage.db").write_bytes(content)
    books = Books(tmp_path)
    await books.admission.save()  # as the daemon does when it starts
    assert books.admission.problems()[0].fix.startswith("mv ")
    await books.call(grant(budget=1))
    assert books.refused[0].code == "forbidden"
    activity = await books.admission.activity(grant(budget=1))
    assert activity.spent is activity.total is activity.left is None
    assert await books.admission.save()
    assert (tmp_path / "usage.db").read_bytes() == content


def test_the_day_is_the_machines_whatever_tz_says(monkeypatch):
    late = 1_767_268_800  # noon on 1 January 2026 in UTC, and 2 January in Auckland
    try:
        for zone, variable, day in ("UTC", "AAA-13", "01"), ("Pacific/Auckland", "BBB+11", "02"):
            monkeypatch.setattr(ledger, "ZONE_FILE", os.fspath(files("tzdata.zoneinfo") / zone))
            monkeypatch.setenv("TZ", variable)
            time.tzset()
            ledger._day.cache_clear()
            assert ledger.day(late) == f"2026-01-{day}"
    finally:
        monkeypatch.undo()
        time.tzset()
        ledger._day.cache_clear()
