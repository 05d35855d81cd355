import base64
import json
import threading

from authctl.cli.ask_output import Answer
from authctl.standin import Reply
from authctl.standin.messages import REPLY_TEXT, THINKING_TEXT
from harness import pty
from harness.traffic import HAIKU, event, events, messages_at

PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(256))
WEATHER = {"name": "weather", "input_schema": {"type": "object"}}


def test_the_prompt_and_the_model_come_from_where_users_put_them(home, standin):
    home.add_key(standin)
    home.configure("aliases", "fast", HAIKU)

    def asked(*words, **options):
        assert home.run("ask", *words, **options).stdout == f"{REPLY_TEXT}\n"
        body = messages_at(standin)[-1].json()
        assert body.keys() == {"model", "max_tokens", "stream", "messages"}
        assert body["max_tokens"] == 4096
        return body["model"], body["messages"][0]["content"][0]["text"]

    assert asked("why", "é?") == ("claude-sonnet-4-5", "why é?")
    home.configure("default_model", "claude-opus-4-5")
    assert asked(input="\ufeff  a\r\nb\r\n") == ("claude-opus-4-5", "  a\nb")
    env = {"ANTHROPIC_MODEL": "fast"}
    assert asked("review", input="diff\n", env=env) == (HAIKU, "diff\n\nreview")
    assert asked("-m", "other", "hi", env=env) == ("other", "hi")
    assert home.call("usage.report", by=["tool"], days=2)["rows"][0][0] == "ask"


def test_images_tools_thinking_and_json(home, standin):
    home.add_key(standin, default_model=HAIKU)
    home.write("photo.jpg", PNG)
    home.write(
        "tools.json", json.dumps([WEATHER], indent=1).replace("\n", "\r\n").encode("utf-8-sig")
    )
    call = 'call weather {"city": "Tromsø", "days": [1, 2]}'
    words = ["--image", "photo.jpg", "--tools", "tools.json", "--thinking", call]

    done = home.run("ask", "--json", "-s", "s" * 4000, "-t", "1", "--max-tokens", "3000", *words)
    result, body = json.loads(done.stdout), messages_at(standin)[-1].json()
    (made,) = result["tool_calls"]
    assert (made["name"], made["input"]) == ("weather", {"city": "Tromsø", "days": [1, 2]})
    assert (result["stop_reason"], result["thinking"]) == ("tool_use", THINKING_TEXT)
    assert result["usage"]["cache_creation_input_tokens"] > 1000
    assert result["usage"]["output_tokens"] > 1
    image = body["messages"][0]["content"][0]["source"]
    assert (image["media_type"], base64.b64decode(image["data"])) == ("image/png", PNG)
    assert (body["temperature"], body["thinking"]["budget_tokens"]) == (1, 1500)
    assert body["system"][0]["cache_control"] == {"type": "ephemeral"}

    home.add_login(standin)
    done = home.run("ask", "-p", "sso", "-m", "unlisted", *words)
    assert (done.stdout, done.stderr) == (call.removeprefix("call ") + "\n", f"{THINKING_TEXT}\n")
    body = messages_at(standin)[-1].json()
    assert (body["tools"], body["thinking"]["type"]) == ([WEATHER], "adaptive")


def test_the_answer_streams_and_cannot_drive_the_terminal(home, standin):
    home.add_key(standin, default_model=HAIKU)
    chunks, seen = events("one\x1b]0;x\x07\u2028", "two", stop="max_tokens"), threading.Event()
    standin.script("/v1/messages", Reply.stream([*chunks[:3], seen, *chunks[3:]]))
    with pty.authctl(home, "ask", "hi") as terminal:
        terminal.expect("one")
        seen.set()
        assert terminal.finish().startswith(
            "one\\x1b]0;x\\x07\u2028two\nauthctl: the answer was cut"
        )


def test_a_failed_answer_exits_1_and_keeps_what_came(home, standin):
    home.add_key(standin, default_model=HAIKU)
    start = events("half")[:3]
    for reply, stdout, cause in [
        (Reply.stream([*start, event("error", error={"message": "Busy"})]), "half\n", ": Busy"),
        (Reply.stream(start), "half\n", "before it was whole"),
        (Reply.stream(start, cut=True), "half\n", "broke off"),
        (Reply(404, {"error": {"message": "model: x"}}), "", "Run: authctl models"),
        (Reply(200, b"<html>"), "", "not the Anthropic API's"),
    ]:
        standin.script("/v1/messages", reply)
        done = home.run("ask", "hi", code=1)
        assert done.stdout == stdout and cause in done.stderr


def test_bad_input_is_named_before_anything_starts(home):
    home.write("notes.txt", "[1,")
    home.write("openai.json", json.dumps([{"type": "function", "function": {}}]))
    for words, stdin, code, cause in [
        ([], " \n", 2, "the prompt is empty"),
        (["-t", "nan", "hi"], "", 2, "from 0 to 1"),
        (["--thinking-budget", "2000", "--max-tokens", "2000", "hi"], "", 2, "below --max-tokens"),
        (["--image", "absent.png", "hi"], "", 1, "cannot read absent.png"),
        (["--image", "notes.txt", "hi"], "", 1, "not a PNG"),
        (["--image", "/dev/zero", "hi"], "", 1, "limit of 32 MB"),
        (["--tools", "notes.txt", "hi"], "", 1, "notes.txt is not JSON"),
        (["--tools", "openai.json", "hi"], "", 1, "input_schema"),
        ([], b"ok\ncaf\xe9", 1, "stdin: line 2 is not UTF-8"),
    ]:
        assert cause in home.run("ask", *words, input=stdin, code=code).stderr
    assert not home.is_listening()


def test_a_tool_call_that_was_cut_short_is_not_passed_off_as_whole():
    answer = Answer()
    block = {"type": "tool_use", "id": "1", "name": "weather", "input": {}}
    for index in (0, 1):
        answer.take({"type": "content_block_start", "index": index, "content_block": block})
    delta = {"type": "input_json_delta", "partial_json": '{"ci'}
    answer.take({"type": "content_block_delta", "index": 1, "delta": delta})
    assert answer.result()["tool_calls"] == [
        {"id": "1", "name": "weather", "input": {}},
        {"id": "1", "name": "weather", "input": None, "partial_input": '{"ci'},
    ]


def test_after_a_failover_the_real_payer_is_named(home, standin):
    home.add_key(standin, "spare")
    home.add_key(standin, fallback=["spare"], default_model="claude-haiku-4-5")
    standin.script("/v1/messages", Reply(429, {}))
    asked = home.run("ask", "one", "--json", "-p", "work", "two")
    assert json.loads(asked.stdout)["profile"] == "spare"
    assert "fallback spare was billed" in asked.stderr
    assert "fallback spare is used by the proxy" in home.run("use", "work").stderr
    assert "fallback spare is used" in home.run("status", "-p", "work").stdout
    standin.script("/v1/messages", Reply(403, {"message": "a gateway says no"}))
    assert "a gateway says no" in home.run("ask", "-p", "work", "hi", code=1).stderr
