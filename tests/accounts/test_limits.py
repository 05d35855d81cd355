"""Cooldowns, a subscription's limits and `--stop-at`, through the proxy."""

import json
import re
import shlex
import signal
import subprocess

import anthropic
import pytest

from authctl.standin.exchange import api_error
from harness.home import wait_for
from harness.proxied import CURL, MESSAGE, MESSAGES, Granted, refusal
from harness.subscription import UNIFIED, answer, enable, limit_spent, log_in_as, too_many

SDK = {"x-stainless-retry-count": "0"}  # it retries by itself, so the proxy does not


def sent(standin):
    return sum(request.route == MESSAGES for request in standin.requests)


def test_a_spent_limit_ends_with_another_login_a_probe_or_a_later_try(home, standin):
    log_in_as(home, standin, "ann")
    enable(home, standin)
    with Granted(home) as tool:

        def spend():
            standin.script(MESSAGES, limit_spent())
            first, before, second = tool.ask(), sent(standin), tool.ask(model="claude-opus-4-5")
            assert (second.status_code, sent(standin)) == (429, before)
            assert second.json()["error"]["message"] == "The API's own words"
            assert second.headers[f"{UNIFIED}-reset"] == first.headers[f"{UNIFIED}-reset"]
            assert home.profile("claude-code")["state"] == "cooling_down"

        spend()
        log_in_as(home, standin, "bob")
        home.run("grant", "set", "tool", "-p", "claude-code")
        assert home.profile("claude-code")["state"] == "ready" and tool.ask().is_success
        spend()
        home.run("status", "--probe")
        assert tool.ask().is_success
        spend()
        wait_for(lambda: tool.ask().is_success)
        assert home.profile("claude-code")["state"] == "ready"


def test_a_429_on_one_request_or_one_model_leaves_the_rest_alone(home, standin):
    home.add_key(standin, "spare")
    key = home.add_key(standin, fallback=["spare"])
    with Granted(home, profile="work") as tool, Granted(home, "other", profile="work") as other:
        standin.script(MESSAGES, too_many("schema_compilation_rate_limit_exceeded", retry_after=60))
        tool.ask(SDK)
        assert other.ask().is_success and standin.requests[-1].header("x-api-key") == key
        standin.script(MESSAGES, too_many(retry_after=600))
        tool.ask(SDK, model="claude-opus-4-5")
        assert other.ask().is_success and standin.requests[-1].header("x-api-key") == key
    row = home.profile("work")
    assert (row["state"], list(row["cooldowns"])) == ("ready", ["claude-opus-4-5"])
    assert "a fallback may pay" in home.run("status", "--short", "-p", "work", code=1).stdout
    home.run("set", "work", "--unset", "fallback")
    assert "rate limiting claude-opus-4-5" in home.run("status", "--check", "-p", "work").stdout


def test_a_429_on_a_probe_holds_no_model_call(home, standin):
    home.add_key(standin)
    standin.script("/v1/models", too_many(retry_after=600))
    home.run("status", "--probe")
    with Granted(home) as tool:
        assert tool.ask().is_success


def test_the_next_caller_after_a_spend_limit_gets_the_same_error_in_the_sdk(home, standin):
    for code in ("enforced_spend_limit_reached", "contract_spend_limit_reached"):
        home.add_key(standin)
        with Granted(home, code, profile="work") as tool:
            standin.script(MESSAGES, too_many(code, x_should_retry="false"))
            before, errors = sent(standin), []
            with anthropic.Anthropic(api_key=tool.token, base_url=str(tool.base_url)) as client:
                for model in ("claude-haiku-4-5", "claude-another"):
                    with pytest.raises(anthropic.APIStatusError) as caught:
                        client.messages.create(**MESSAGE | {"model": model})
                    errors.append(caught.value)
                assert client.models.list().data
        first, second = errors
        assert sent(standin) == before + 1 and type(second) is type(first)
        assert second.body["error"].items() >= first.body["error"].items()
        assert "retry-after" not in second.response.headers
        assert "spend limit" in home.profile("work")["reason"]


def test_the_advice_inside_a_run_names_the_run_that_stops_it(home, standin):
    log_in_as(home, standin, "ann")
    enable(home, standin, 'refresh = "follow"')
    standin.script(MESSAGES, answer(five_hour=0.6))
    ask = CURL.replace("-sSNf", "-sS")
    script = f"{ask} >/dev/null; {ask}; echo; read -r _; {ask}"
    words = ("run", "--stop-at", "50", "--", "authctl", "run", "--", "sh", "-c", script)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    job = home.spawn("authctl", *words, **pipes)
    refusal = job.stdout.readline()
    assert "stops at 50%" in refusal
    home.run(*re.search(r'"fix": "authctl (.*?)"', refusal)[1].split())  # only from outside
    assert json.loads(job.communicate("\n")[0])["type"] == "message"


def test_stop_at_leaves_the_rest_of_the_limit_to_other_tools(home, standin):
    log_in_as(home, standin, "ann")
    enable(home, standin, 'refresh = "follow"')
    with Granted(home, "agent", stop_at=80) as agent, Granted(home, "mine") as mine:
        standin.script(MESSAGES, answer(five_hour=0.79), answer(five_hour=0.8, seven_day=0.3))
        assert agent.ask().is_success and agent.ask().is_success
        said = " ".join(home.run("status", "--check").stdout.split())
        assert "5-hour limit 80% used (resets in 3 h), weekly limit 30% used" in said
        assert "days), as of " in said
        assert home.run("status", "--short").stdout == "claude-code ann@example.com 5h 80% 7d 30%\n"

        error = refusal(agent.ask(), 402, "budget_spent")
        assert "resets in 3 h" in error["message"] and sent(standin) == 2
        assert mine.ask().is_success
        assert agent.post(f"{MESSAGES}/count_tokens", json=MESSAGE).is_success
        home.run(*shlex.split(error["fix"])[1:])
        standin.script(MESSAGES, answer(five_hour=0.95, resets_in=3))
        assert agent.ask().is_success
        refusal(agent.ask(), 402, "budget_spent")
        wait_for(lambda: agent.ask().is_success)

        standin.script(MESSAGES, answer(seven_day=0.6))
        mine.ask()
        home.configure("profiles", "claude-code", "stop_at", 50)
        fix = refusal(mine.ask(), 402, "budget_spent")["fix"]
        assert fix in home.run("status", "--check", code=1).stdout
        home.run(*shlex.split(fix)[1:])
        assert mine.ask().is_success


@pytest.mark.parametrize("noted", [True, False], ids=["a named account", "a bare token"])
def test_stop_at_binds_across_a_restart_and_only_for_that_login(home, standin, noted):
    log_in_as(home, standin, "ann", noted=noted)
    enable(home, standin, 'refresh = "follow"')
    with Granted(home, "agent", stop_at=80) as agent:
        standin.script(MESSAGES, answer(five_hour=0.9))
        assert agent.ask().is_success
        wait_for((home.state / "subscription-limits.json").exists)
        home.stop_daemon(signal.SIGKILL)
        if noted:  # Claude Code renews its token meanwhile
            log_in_as(home, standin, "ann")
        assert home.profile("claude-code")["subscription_limits"]["five_hour"]["used_percent"] == 90
        refusal(agent.ask(), 402, "budget_spent")
        assert sent(standin) == 1
        home.stop_daemon()
        log_in_as(home, standin, "bob", noted=noted)
        assert "subscription_limits" not in home.profile("claude-code")
        home.run("grant", "set", "agent", "-p", "claude-code")
        assert agent.ask().is_success


def test_a_tool_that_has_reached_its_stop_at_does_not_go_on_with_a_fallback(home, standin):
    log_in_as(home, standin, "ann")
    enable(home, standin, 'refresh = "follow"')
    paid = home.add_key(standin, "paid")
    home.configure("profiles", "claude-code", "fallback", ["paid"])
    agent = Granted(home, "agent", profile="claude-code", stop_at=80)
    with agent, Granted(home, "mine", profile="claude-code") as mine:
        standin.script(MESSAGES, answer(five_hour=0.85), limit_spent())
        assert agent.ask().is_success and mine.ask().is_success
        assert [charge.key for charge in standin.bill.charges] == [paid]
        refusal(agent.ask(), 402, "budget_spent")
        assert agent.get("/v1/models").is_success and len(standin.bill.charges) == 1
    assert "stops at 80%" in home.run("ps", env={"COLUMNS": "300"}).stdout
    said = home.run("run", "-p", "claude-code", "--stop-at", "80", "--", "true").stderr
    assert "stops at 80%" in said and "fallback" not in said


def test_a_spent_budget_binds_when_its_profile_can_no_longer_serve(home, standin):
    home.add_key(standin, "spare")
    home.add_key(standin, fallback=["spare"], budget=0.00001)
    with Granted(home, profile="work") as tool:
        assert tool.ask().is_success
        home.run("logout", "work", "--yes")
        fix = refusal(tool.ask(), 402, "budget_spent")["fix"]
        assert "spare" not in home.run("status", "--short", "-p", "work", code=2).stdout
        assert sent(standin) == 1
        home.run(*shlex.split(fix)[1:])
        assert tool.ask().headers["authctl-profile"] == "spare"


def test_status_warns_of_a_refusal_for_billing_until_a_call_succeeds(home, standin):
    home.add_key(standin)
    with Granted(home) as tool:
        standin.script(MESSAGES, api_error(402, "billing_error", "The API's own words"))
        assert tool.ask().status_code == 402
        assert "for billing (402)" in home.run("status", "--short", code=1).stdout
        assert tool.ask().is_success
        home.run("status", "--check")
