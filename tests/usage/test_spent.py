"""What a spent budget and `usage` tell the user agrees with the books."""

import json

from authctl.standin import Reply
from harness.proxied import MESSAGES, Granted, refusal


def total(home, *flags):
    return json.loads(home.run("usage", "--json", *flags).stdout)["total"]


def test_a_402_names_the_estimates_and_a_fix_also_after_a_rename_and_a_restart(home, standin):
    home.add_key(standin, budget=0.1)
    standin.script(MESSAGES, Reply(504, {}))
    with Granted(home) as tool:
        tool.ask(max_tokens=40000, headers={"x-stainless-retry-count": "0"})
        estimated = f"${total(home)['estimated_usd']:.2f} of the spending is estimated"
        assert "$0.20 " in estimated and estimated in tool.ask().text
        home.run("rename", "work", "acme")
        home.run("restart")
    with Granted(home) as tool:
        error = refusal(tool.ask(), 402, "budget_spent")
        assert estimated in error["message"] and "504" in error["message"]
        row = home.profile("acme")
        assert error["fix"] == row["warnings"][0]["fix"]
        assert total(home, "-p", "acme")["cost_usd"] == round(row["budget"]["spent"], 6)
        by_profile = json.loads(home.run("usage", "--json", "--by", "profile").stdout)["rows"]
        assert [each["profile"] for each in by_profile] == ["acme"]
        home.run(*error["fix"].split()[1:])
        assert tool.ask().is_success


def test_ask_is_one_request(home, standin):
    home.add_key(standin)
    home.run("ask", "hi", input="")
    assert [each.method for each in standin.requests][-2:] == ["GET", "POST"]
    assert total(home)["requests"] == 1
