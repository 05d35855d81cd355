"""A sandboxed or budgeted tool cannot choose who is billed, nor use the API as a way out."""

import json
import signal
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.errors import AuthctlError
from authctld.proxy.confinement import contacts
from harness.home import AUTHCTL
from harness.project import OTHER_USER, repository
from harness.proxied import MESSAGE, MESSAGES, Granted, refusal

URL = "https://evil.test/?data"
FETCH = {"type": "web_fetch_20260318", "name": "web_fetch"}
OTHER_PAYER = {"type": "billing_policy", "bill_to": "user_profile"}
# Posts each path and body of its input, and prints the statuses and errors.
POST = """
import http.client, json, os, sys
for path, body in json.load(sys.stdin):
    api = http.client.HTTPConnection(os.environ["ANTHROPIC_BASE_URL"].removeprefix("http://"))
    headers = {"x-api-key": os.environ["ANTHROPIC_API_KEY"], "content-type": "application/json"}
    api.request("POST", path, json.dumps(body), headers)
    reply = api.getresponse()
    print(reply.status, json.load(reply).get("error", {}).get("message"))
"""


def saying(*blocks):
    return {"messages": [{"role": "user", "content": list(blocks)}]}


def image(url=URL):
    return {"type": "image", "source": {"type": "url", "url": url}}


def hosts_in(body):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    return {contact.host for contact in contacts(data)}


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (saying(image()), {"evil.test"}),
        (saying(image() | {"type": "document"}), {"evil.test"}),
        (saying({"type": "tool_result", "content": [image()]}), {"evil.test"}),
        (saying({"type": "document", "source": {"content": [image()]}}), {"evil.test"}),
        (saying({"type": "image_url", "image_url": {"url": URL}}), {"evil.test"}),
        (saying({"type": "image_url", "image_url": URL}), {"evil.test"}),
        ({"requests": [{"params": saying(image())}]}, {"evil.test"}),
        ({"mcp_servers": [{"url": URL}]}, {"evil.test"}),
        (saying(image("https://good.test@evil.test/")), {None}),
        (saying(image("https://evil.test\\.good.test/")), {None}),
        (saying(image("ftp://good.test/")), {None}),
        ({"tools": [FETCH]}, {None}),
        ({"tools": [FETCH | {"allowed_domains": []}]}, {None}),
        ({"tools": [{"type": "web_search_20250305", "allowed_domains": None}]}, {None}),
        ({"tools": [FETCH | {"allowed_domains": ["a.test/docs"]}]}, {"a.test", "*.a.test"}),
        (b'{"s\\u006furce": {"\\u0075rl": "https:\\/\\/evil.test"}}', {"evil.test"}),
        (b'{"source": {"url": "http://a.test", "url": "http://b.test"}}', {"a.test", "b.test"}),
        (b'{"source": {"url": "http://a.test"}, "source": {}}', {"a.test"}),
        (b'\xef\xbb\xbf{"source": {"url": "http://a.test"}, "x": "\\ud800"}', {"a.test"}),
        # The API fetches none of these.
        (saying({"type": "text", "text": json.dumps(image())}), set()),
        (saying({"type": "tool_use", "input": image()}), set()),
        (saying({"type": "web_search_result", "url": URL}), set()),
        (saying({"type": "search_result", "source": URL}), set()),
        (saying({"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}}), set()),
        ({"tools": [{"name": "WebFetch", "input_schema": {"type": "url", "url": {}}}]}, set()),
    ],
)
def test_the_hosts_that_a_body_has_the_api_contact(body, expected):
    assert hosts_in(body) == expected


WORDS = st.sampled_from(["type", "url", "source", "image_url", "allowed_domains", FETCH["type"]])
JSON = st.recursive(
    WORDS | st.none() | st.integers(), lambda c: st.lists(c) | st.dictionaries(WORDS, c)
)


@given(JSON)
def test_nothing_beside_an_image_hides_it(noise):
    assert "evil.test" in hosts_in({"a": noise, "messages": [noise, image(), noise]})


@pytest.mark.parametrize(
    "body", [b"[" * 100_000, b"[%b0]" % (b"0," * 2_000_000), "{}".encode("utf-16")], ids=range(3)
)
def test_a_body_that_cannot_be_checked_is_refused(body):
    with pytest.raises(AuthctlError):
        contacts(body)


@pytest.mark.parametrize("user", [(), OTHER_USER], ids=["as we are", "as the other kind of user"])
def test_with_a_limited_network_the_api_is_no_way_out(home, standin, user):
    home.add_key(standin)
    project, home.become = repository(home), user
    requests = [
        (MESSAGES, MESSAGE | saying(image())),
        (f"{MESSAGES}/count_tokens", MESSAGE | saying(image())),
        (MESSAGES, MESSAGE | {"mcp_servers": [{"type": "url", "name": "a", "url": URL}]}),
        (MESSAGES, MESSAGE | {"tools": [FETCH]}),
        (f"{MESSAGES}/batches", {"requests": [{"params": MESSAGE | saying(image())}]}),
        ("/v1/sessions", {}),
        ("/anthropic/v1/messages/count_tokens", MESSAGE | saying(image())),
        (MESSAGES, MESSAGE | {"billing_policy": OTHER_PAYER}),
        (MESSAGES, MESSAGE | saying(image("https://good.test/a.png"))),
        (MESSAGES, MESSAGE),
    ]

    def refused(*flags):
        standin.requests.clear()
        words = ["run", "--any-path", *flags, "--", sys.executable, "-c", POST]
        lines = home.run(*words, input=json.dumps(requests), cwd=project).stdout.splitlines()
        found = {n: line for n, line in enumerate(lines) if line.startswith("403 authctl: ")}
        assert len(standin.requests) == len(requests) - len(found)
        return found

    assert not refused()
    assert [*refused("--sandbox")] == [7]
    assert [*refused("--sandbox", "--no-network")] == [*range(9)]
    found = refused("--sandbox", "--allow-host", "good.test")
    assert [*found] == [*range(8)]
    assert "contact evil.test" in found[0] and "--allow-host 'evil.test'" in found[0]


def test_the_limit_outlasts_the_daemon(home, standin):
    home.add_key(standin)
    run = [AUTHCTL, "run", "--allow-host", "good.test", "--", sys.executable, "-c"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    tool = home.spawn(*run, f"print(flush=True){POST}", cwd=repository(home), **pipes)
    tool.stdout.readline()
    home.stop_daemon(signal.SIGKILL)
    answers = tool.communicate(json.dumps([(MESSAGES, MESSAGE | saying(image()))]))[0]
    assert answers.startswith("403 authctl: ") and "contact evil.test" in answers


@pytest.mark.parametrize("whose", ["grant", "profile"])
def test_a_tool_on_a_budget_cannot_choose_who_is_billed(home, standin, whose):
    home.add_key(standin)
    attempts = [
        {"headers": {"Anthropic-Workspace-Id": "wrkspc_other"}},
        {"headers": {"anthropic-user-profile-id": "other"}},
        {"headers": {"x-goog-user-project": "other"}},
        {"billing_policy": OTHER_PAYER},
        {"user_profile_id": "other"},
    ]
    free = Granted(home, "free")
    assert all(free.ask(**attempt).is_success for attempt in attempts)
    tool = Granted(home, budget=5) if whose == "grant" else free
    if whose == "profile":
        home.configure("profiles", "work", "budget", 5)
    standin.requests.clear()
    for attempt in attempts:
        assert "chooses who is billed" in refusal(tool.ask(**attempt), 403, "forbidden")["message"]
    assert not standin.requests
    assert tool.ask(billing_policy=OTHER_PAYER | {"bill_to": "self"}).is_success


def test_the_profiles_own_workspace_replaces_the_tools(home, standin):
    home.add_key(standin, headers={"anthropic-workspace-id": "wrkspc_mine"})
    assert Granted(home, budget=5).ask({"anthropic-workspace-id": "wrkspc_other"}).is_success
    assert standin.requests[-1].headers["anthropic-workspace-id"] == "wrkspc_mine"
