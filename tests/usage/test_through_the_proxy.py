import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from authctl.standin import Reply
from authctld.usage import database
from harness.home import wait_for
from harness.traffic import HAIKU, Tool, events, message, messages_at, request

COST = 0.00501  # of `message()`, which uses all of `max_tokens`
CHAT = "/v1/chat/completions"


def spent(home):
    (grant,) = home.call("grant.list")["grants"]
    return grant["spent"]


def saved(home):
    rows = database.report(home.state / "usage.db", ["tool"], ("2000-01", "9999-01"), {}, None, 1)
    return sum(row[1] for row in rows)


def test_50_parallel_requests_overrun_a_budget_by_less_than_one_and_it_survives_restarts(
    home, standin
):
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    tool, release = Tool(home, profile="work", budget=0.0225), threading.Event()
    standin.script("/v1/messages", *[Reply(200, message(), wait=release)] * 50)
    with ThreadPoolExecutor(50) as pool:
        replies = [pool.submit(tool.post) for _ in range(50)]
        wait_for(lambda: len(messages_at(standin)) >= 5)  # in flight at once, and none paid for
        release.set()
    replies = [reply.result() for reply in replies]
    assert sorted(reply.status_code for reply in replies) == [200] * 5 + [402] * 45
    assert len(messages_at(standin)) == 5
    assert 0.0225 <= spent(home) == pytest.approx(5 * COST) and spent(home) < 0.0225 + COST
    refusal = next(reply for reply in replies if reply.status_code == 402)
    assert refusal.headers["x-should-retry"] == "false"
    assert refusal.json()["error"]["type"] == "billing_error"
    assert home.profile("work")["state"] == "ready"

    for how in (signal.SIGTERM, signal.SIGKILL):
        home.stop_daemon(how)
        assert spent(home) == pytest.approx(5 * COST)
        assert tool.post().status_code == 402
    assert tool.post(path="/v1/messages/count_tokens").status_code == 200
    home.call("grant.revoke", name="tool")
    assert Tool(home, profile="work", budget=0.0225).post().status_code == 200


def test_spending_is_saved_unasked_and_a_stop_in_mid_answer_is_charged(home, standin):
    home.add_key(standin)
    tool, never = Tool(home, budget=1), threading.Event()
    stalled = Reply.stream([events(input=100_000)[0], never])
    standin.script("/v1/messages", Reply(200, message()), stalled)
    tool.post()
    wait_for(lambda: saved(home))
    home.stop_daemon(signal.SIGKILL)
    assert spent(home) == pytest.approx(COST)
    with ThreadPoolExecutor() as pool:
        pool.submit(tool.post, request(text="x" * 300_000, stream=True))
        wait_for(lambda: len(messages_at(standin)) == 2)
        home.run("stop", "--wait", "0")
        never.set()
    assert COST + 0.1 <= spent(home) < COST + 0.11


def test_chat_completions_are_checked_and_metered_streamed_or_not(home, standin):
    home.add_key(standin)
    tool = Tool(home, budget=1, models=[HAIKU])
    assert tool.post(request(), CHAT).json()["usage"]["completion_tokens"]
    streamed = tool.post(request(stream=True), CHAT).text
    assert streamed.endswith("data: [DONE]\n\n") and "usage" not in streamed
    assert tool.post(request("claude-opus-4-5"), CHAT).status_code == 403
    assert spent(home) == pytest.approx(standin.bill.dollars()) and len(standin.bill.charges) == 2


def test_a_spent_profile_causes_no_failover_and_a_batch_is_counted_once(home, standin):
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    tool = Tool(home, profile="work", any_path=True)
    entries = [{"custom_id": str(n), "params": request()} for n in range(3)]
    batch = tool.post({"requests": entries}, "/v1/messages/batches").json()["id"]
    for _ in range(2):
        assert tool.post(b"", f"/v1/messages/batches/{batch}/results", "GET").status_code == 200
    total = json.loads(home.run("usage", "--json").stdout)["total"]
    assert total["billed_usd"] == pytest.approx(standin.bill.dollars(), abs=1e-8)
    assert total["unpriced_requests"] == 0
    logged = map(json.loads, home.run("log", "--event", "request", "--json").stdout.splitlines())
    rows = [(row["cost"], row["output_tokens"]) for row in logged]
    assert rows == [(None, 0), (pytest.approx(total["billed_usd"]), total["output_tokens"]), (0, 0)]
    home.configure("profiles", "work", "budget", total["billed_usd"] / 2)
    assert (tool.post().status_code, messages_at(standin)) == (402, [])


def test_a_batch_holds_a_later_budget_by_its_own_model_and_max_tokens(home, standin):
    home.add_key(standin)
    tool = Tool(home, any_path=True)
    entries = [{"custom_id": str(n), "params": request(max_tokens=40_000)} for n in range(10)]
    batch = tool.post({"requests": entries}, "/v1/messages/batches").json()["id"]
    home.configure("profiles", "work", "budget", 0.9)
    assert "has spent $1.00" in tool.post().json()["error"]["message"]
    assert tool.post(b"", f"/v1/messages/batches/{batch}/results", "GET").status_code == 200
    assert tool.post().status_code == 200


def test_policy_and_limits_follow_the_config(home, standin):
    home.add_key(standin)
    home.add_login(standin, context_1m=True)
    tool = Tool(home, profile="work")
    odd = json.dumps(request("fast", system="é" * 2000), indent=3).encode()

    def sent(by=tool):
        assert by.post(odd).status_code == 200
        return messages_at(standin)[-1]

    assert sent().body == odd
    home.configure("profiles", "work", "context_1m", True)
    assert (sent().body, sent().betas) == (odd, ["context-1m-2025-08-07"])
    assert sent(Tool(home, "on-a-login", profile="sso")).betas == ["oauth-2025-04-20"]

    home.configure("aliases", "fast", HAIKU)
    home.configure("profiles", "work", "cache_retention", "1h")
    body = sent().json()
    assert (body["model"], body["system"][0]["cache_control"]["ttl"]) == (HAIKU, "1h")
    plain = Tool(home, "plain", profile="work", cache_retention="none", models=["fast"])
    assert sent(plain).json() == json.loads(odd) | {"model": HAIKU}
    assert plain.post(request("claude-opus-4-5")).status_code == 403

    home.configure("models", HAIKU, "requests_per_minute", 0.1)
    sent()
    refusal = plain.post(odd)
    assert refusal.status_code == 429
    assert 30 < int(refusal.headers["retry-after"]) <= 600
    assert home.profile("work")["state"] == "ready"


FILE = {"type": "document", "source": {"type": "file", "file_id": "file_1"}}
IN_ONE_ACCOUNT = [
    ("POST", "/v1/files", b"data"),
    ("DELETE", "/v1/organizations/users/user_1", b""),
    ("POST", "/v1/messages/batches", {"requests": []}),
    ("POST", "/v1/messages", request(text=[FILE])),
    ("POST", "/v1/messages/count_tokens", request(text=[FILE])),
    ("POST", "/v1/messages", request(thread={"type": "create"})),
    ("POST", "/v1/messages", request(container="container_1")),
]


@pytest.mark.parametrize("status", [401, 429])
def test_only_calls_that_refer_to_nothing_in_an_account_fail_over(home, standin, status):
    backup = home.add_key(standin, "backup")
    quoted = ("POST", "/v1/messages", request(text=json.dumps(FILE)))
    tool = None
    for method, path, body in [*IN_ONE_ACCOUNT, quoted]:
        home.add_key(standin, fallback=["backup"])  # which forgets the last refusal
        tool = tool or Tool(home, profile="work", any_path=True)
        assert backup not in [seen.header("x-api-key") for seen in standin.requests]
        standin.script(
            path,
            *[Reply(status, {"type": "error"}, {"retry-after": "60"})]
            * (1 if body is quoted[2] else 9),
        )
        first = tool.post(body, path, method)
        second = tool.post(body, path, method)  # while the profile is known to be out
        standin.clear_scripts()
        expected = 200 if body is quoted[2] else status
        assert (first.status_code, second.status_code) == (expected, expected), path
