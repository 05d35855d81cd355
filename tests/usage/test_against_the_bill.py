"""The real daemon's books, beside the bill that a vendor keeps for itself."""

import contextlib
import json
import random
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import pytest

from harness.home import wait_for
from harness.traffic import HAIKU, Tool, request
from harness.vendor import BILLED, FREE

TENTH = request(max_tokens=20_000)  # it costs $0.10
BUDGETS = {"a": 0.5, "b": 2, "c": 4, "d": 6, "e": None}
PROFILE_BUDGET = 18
DEAREST = 0.02001  # of a caller's requests
TINY = 1e-7


def books(home, *words):
    return json.loads(home.run("usage", "--json", *words).stdout)


def booked(home):
    total = books(home)["total"]
    return total["requests"], total["cost_usd"], total["estimated_usd"]


def in_flight(home):
    return sum(grant["in_flight"] for grant in home.call("grant.list")["grants"])


def fill_disk(home, is_full=True):
    """Let the daemon write no byte to any file."""
    limits = 0 if is_full else resource.RLIM_INFINITY, resource.RLIM_INFINITY
    resource.prlimit(home.status()["daemon"]["pid"], resource.RLIMIT_FSIZE, limits)


def keep_calling(tool, name, dice, done):
    """Call until the budget is spent, as a tool that retries for ever does."""
    while not done:
        size = dice.choice([10, 10, 70_000 * (name == "e") + 10])
        tokens, stream = dice.randrange(500, 4001), dice.random() < 0.6
        body = request(
            text="x" * size, max_tokens=tokens, stream=stream, metadata={"user_id": name}
        )
        with contextlib.suppress(httpx.TransportError):
            if (status := tool.post(body).status_code) == 402:
                return
            if status == 200:
                continue
        time.sleep(0.3)


@contextlib.contextmanager
def callers(home, seed):
    """200 of them. At the block's end, they go on until every budget is spent."""
    home.configure("profiles", "work", "budget", PROFILE_BUDGET)
    tools = {name: Tool(home, name, budget=budget) for name, budget in BUDGETS.items()}
    done = []
    with ThreadPoolExecutor(200) as pool:
        try:
            calls = [
                pool.submit(keep_calling, tools[name], name, random.Random(f"{seed} {n}"), done)
                for n, name in enumerate(list(tools) * 40)
            ]
            yield
            for call in calls:
                call.result()
        finally:
            done.append(True)


def assert_within_the_budgets(vendor):
    assert vendor.dollars < PROFILE_BUDGET + DEAREST
    for name, budget in BUDGETS.items():
        assert vendor.billed[name] < (budget or PROFILE_BUDGET) + DEAREST


def test_with_200_callers_and_no_faults_the_books_equal_the_bill(home, vendor):
    with callers(home, 0):
        pass
    rows = books(home)["rows"]
    assert {row["tool"]: row["cost_usd"] for row in rows} == pytest.approx(vendor.billed, abs=TINY)
    assert not any(row["estimated_requests"] or row["unpriced_requests"] for row in rows)
    assert vendor.dollars >= PROFILE_BUDGET
    assert_within_the_budgets(vendor)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.peer) for n in (1, 2, 3))])
def test_200_callers_stay_within_their_budgets_through_faults_kills_and_a_full_disk(
    home, vendor, seed
):
    dice, fates = random.Random(seed), ["whole"] * 10 + [*BILLED * 3, *FREE]
    vendor.fate = lambda body: dice.choice(fates)
    steps = dice.sample(["kill", "full", "full and kill", "full and stop"], 4)
    with callers(home, seed):
        for step in steps:
            goal = vendor.fates.total() + 50
            wait_for(lambda goal=goal: vendor.fates.total() >= goal)
            vendor.go.clear()  # so that many calls are in flight
            wait_for(lambda: in_flight(home) > 20)
            if "full" in step:
                fill_disk(home)
                vendor.go.set()
                wait_for(lambda: "cannot be saved" in str(home.status()["problems"]))
            if step == "full":
                fill_disk(home, False)
            else:
                home.stop_daemon(
                    signal.SIGKILL if "kill" in step else signal.SIGTERM, signal.SIGHUP
                )
                home.status()
            vendor.go.set()
    assert vendor.fates.keys() == set(fates)
    assert_within_the_budgets(vendor)
    assert vendor.dollars > PROFILE_BUDGET / 2  # or an estimate could be hiding an overrun
    for row in books(home)["rows"]:
        billed, in_doubt = vendor.billed[row["tool"]], vendor.in_doubt[row["tool"]]
        assert row["cost_usd"] - row["estimated_usd"] - TINY <= billed
        assert billed + in_doubt <= row["cost_usd"] + TINY


@pytest.mark.parametrize("fate", ["504", "dropped late"])
def test_each_resend_is_admitted_and_charged_like_a_new_call(home, vendor, fate):
    # Each whole answer leaves a connection, on which a call that is dropped is sent again.
    vendor.fate = lambda body: fate if body["max_tokens"] > 1 else "whole"
    tool = Tool(home, budget=0.45)
    for _ in range(3):
        tool.post(request(max_tokens=1))
        assert tool.post(TENTH).status_code in (402, 502, 504)
    assert vendor.fates[fate] == 5
    _, cost, estimated = booked(home)
    assert vendor.dollars <= cost == pytest.approx(vendor.dollars, abs=0.001)
    assert estimated == pytest.approx(0.5, abs=0.001)


def test_what_the_vendor_does_not_bill_is_free(home, vendor):
    tool = Tool(home, budget=0.05)
    for fate in ("529", "error event", "free refusal", "billed refusal"):
        vendor.fate = lambda body, fate=fate: fate
        for stream in True, False:
            assert tool.post(TENTH | {"stream": stream}).status_code in (200, 529)
    assert booked(home)[1:] == (pytest.approx(vendor.dollars), 0)
    assert vendor.dollars == 2e-5


def test_a_new_budget_counts_the_calls_in_flight(home, vendor):
    tool = Tool(home)
    vendor.go.clear()
    with ThreadPoolExecutor(20) as pool:
        replies = [pool.submit(tool.post, TENTH) for _ in range(10)]
        wait_for(lambda: len(vendor.requests) == 10)
        home.run("grant", "set", "tool", "--budget", "1")
        replies += [pool.submit(tool.post, TENTH) for _ in range(10)]
        wait_for(lambda: sum(home.call("grant.list")["grants"][0]["waiting"].values()) == 10)
        vendor.go.set()
    assert [reply.result().status_code for reply in replies] == [200] * 10 + [402] * 10


@pytest.mark.parametrize("size", [10, 100_000])
def test_a_kill_forgets_no_call_in_flight_even_with_no_budget(home, vendor, size):
    tool = Tool(home)
    vendor.go.clear()
    with ThreadPoolExecutor() as pool:
        for _ in range(3):
            pool.submit(tool.post, request(text="x" * size, max_tokens=20_000))
        wait_for(lambda: len(vendor.requests) == 3)
        wait_for(lambda: _noted(home).count(HAIKU.encode()) >= 3)
        home.stop_daemon(signal.SIGKILL)
    cost = pytest.approx(0.3 + 3 * size / 1e6, abs=0.001)
    assert booked(home) == (3, cost, cost)


def _noted(home):
    """Return the bytes of the journal and of the database."""
    files = [*home.state.glob("usage.journal/*"), *home.state.glob("usage.db*")]
    with contextlib.suppress(FileNotFoundError):
        return max((file.read_bytes() for file in files), key=lambda b: b.count(HAIKU.encode()))
    return b""


def test_a_quick_reply_with_no_counts_is_charged_its_estimate_with_no_budget_too(home, vendor):
    vendor.fate = lambda body: "error event late"
    Tool(home).post(request(max_tokens=2000, stream=True))
    assert booked(home)[1] == pytest.approx(vendor.dollars)


@pytest.mark.parametrize("end", [signal.SIGTERM, signal.SIGKILL])
def test_a_full_disk_hands_no_budget_out_again(home, vendor, end):
    tool, unlimited = Tool(home, budget=0.25), Tool(home, "unlimited")
    vendor.go.clear()
    with ThreadPoolExecutor() as pool:
        replies = [pool.submit(tool.post, TENTH) for _ in range(2)]
        wait_for(lambda: len(vendor.requests) == 2)
        fill_disk(home)
        vendor.go.set()
    assert [reply.result().status_code for reply in replies] == [200, 200]
    assert "cannot be recorded" in tool.post(TENTH).json()["error"]["message"]
    assert unlimited.post(request(max_tokens=1)).status_code == 200
    home.stop_daemon(end, signal.SIGHUP)
    home.status()
    assert [tool.post(TENTH).status_code for _ in range(2)] == [200, 402]


def test_status_names_a_zeroed_page_and_its_repair(home, vendor):
    tool, file = Tool(home, budget=1), home.state / "usage.db"
    tool.post()
    home.stop_daemon()
    data = file.read_bytes()
    page = data.index(b"profile:work") // 4096 * 4096
    file.write_bytes(data[:page] + bytes(4096) + data[page + 4096 :])
    (problem,) = wait_for(lambda: home.status()["problems"])
    assert "usage.db" in problem["message"]
    assert problem["fix"] in tool.post().json()["error"]["message"]
    assert home.spawn("sh", "-c", problem["fix"]).wait() == 0
    assert tool.post().status_code == 200


def test_the_sdks_tool_runner_runs_eight_at_once_on_three_dollars(home, vendor):
    made = home.call("grant.create", name="runner", budget=3)
    url = f"http://127.0.0.1:{made['port']}"
    client = anthropic.Anthropic(base_url=url, api_key=made["token"], max_retries=0)

    @anthropic.beta_tool
    def clock() -> str:
        """Tell the time."""
        return "noon"

    def run():
        return client.beta.messages.tool_runner(tools=[clock], **request()).until_done()

    vendor.go.clear()
    vendor.fate = lambda body: "whole" if vendor.fates else "dropped late"
    with client, ThreadPoolExecutor(8) as pool:
        runs = [pool.submit(run) for _ in range(8)]
        try:
            wait_for(lambda: len(vendor.requests) == 8)
        finally:
            vendor.go.set()
    assert all(seen.json()["thread"] == {"type": "create"} for seen in vendor.requests)
    assert sum(each.exception() is None for each in runs) >= 7
    assert booked(home)[1] == pytest.approx(vendor.dollars, abs=0.002)
