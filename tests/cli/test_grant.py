import contextlib
import json
import math
import os
import signal
import socket
import subprocess
import sys
import threading
from argparse import ArgumentTypeError
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.cli import limits, times
from authctl.cli.parser import load
from authctl.errors import AuthctlError
from authctl.run import container
from authctl.standin import Reply
from authctld.grants.grant import Grant
from authctld.usage.policy import GrantLimits
from harness.home import AUTHCTL, wait_for
from harness.proxied import MESSAGES, Granted, read_to_end, read_until, refusal


def is_open(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


def test_a_grant_from_creation_to_revocation(home, standin):
    home.add_key(standin)
    port = home.call("grant.list")["address"]
    assert not is_open(port)
    assert "authctl grant create" in home.run("grant", "list").stderr

    limits = ("--budget", "$2", "--per", "day", "--expires", "8h", "--model", "claude-haiku-*")
    made = json.loads(home.run("grant", "create", "editor", *limits, "--json").stdout)
    assert (made["name"], made["base_url"]) == ("editor", f"http://127.0.0.1:{port}")
    assert made["expires_at"] - made["created_at"] == 8 * 3600
    assert "grant revoke editor" in home.run("grant", "create", "editor", code=1).stderr

    home.stop_daemon(signal.SIGKILL)
    other, editor = Granted(home, "other"), {"x-api-key": made["token"]}
    assert other.port == port
    assert other.ask(editor).is_success
    refusal(other.ask(editor, model="claude-opus-4-5"), 403, "forbidden")
    shown = home.run("grant", "list").stdout
    assert all(word in shown for word in ("editor", "$2.00 a day", "claude-haiku-*", "other"))
    listed = home.run("grant", "list", "--json").stdout
    assert json.loads(listed)["grants"][0]["spent"] > 0
    files = b"".join(file.read_bytes() for file in home.path.rglob("*") if file.is_file())
    assert made["token"] not in listed + files.decode("latin-1")

    home.run("grant", "revoke", "editor")
    refusal(other.ask(editor), 401, "bad_grant")
    assert other.ask().is_success
    assert "no grant has that name" in home.run("grant", "revoke", "editor", code=1).stderr
    home.call("grant.revoke", name="other")
    assert not is_open(port)


def test_revocation_cuts_off_requests_in_flight(home, standin):
    home.add_key(standin)
    tool, other = Granted(home), Granted(home, "other")
    gate = threading.Event()
    standin.script(MESSAGES, *[Reply.stream([b"one", gate, b"two"])] * 2, Reply.held(gate))
    streaming, bystander = (each.raw(each.message("connection: close")) for each in (tool, other))
    read_until(streaming, b"one"), read_until(bystander, b"one")
    with tool.raw(tool.message()) as waiting:
        wait_for(lambda: len(standin.requests) == 3)
        home.call("grant.revoke", name="tool")
        assert read_until(waiting, b"revoked").startswith(b"HTTP/1.1 401 ")
    assert read_to_end(streaming) == b""
    wait_for(lambda: standin.counts["hangups"] == 2)
    gate.set()
    assert b"two" in read_to_end(bystander)


def test_a_grant_that_has_expired_or_is_spent_says_so_and_can_be_made_again(home, standin):
    home.add_key(standin, "spare")
    home.add_key(standin, fallback=["spare"])
    brief = Granted(home, "brief", lifetime=0.001, budget=3, period="day", models=["claude-*"])
    wait_for(lambda: brief.ask().status_code == 401)
    assert refusal(brief.ask(), 401, "bad_grant")["fix"] == (
        "authctl grant create brief -p spare --budget 3 --per day --expires 1s --model 'claude-*'"
    )
    assert Granted(home, "brief").ask().is_success

    thrifty = Granted(home, "thrifty", profile="work", budget=0.00001)
    assert thrifty.ask().is_success
    standin.requests.clear()
    refusal(reply := thrifty.ask(), 402, "budget_spent")
    assert reply.headers["x-should-retry"] == "false"
    assert not standin.requests
    assert reply.json()["error"]["fix"] in home.run("grant", "list").stderr
    assert Granted(home, "thrifty", budget=1).ask().is_success
    refusal(thrifty.ask(), 401, "bad_grant")

    # Tomorrow this one works again, so its token must not be replaced.
    assert Granted(home, "daily", budget=0.00001, period="day").ask().is_success
    assert "has a grant already" in home.run("grant", "create", "daily", code=1).stderr


def test_a_grant_stays_with_its_payer(home, standin):
    home.add_key(standin)
    tool = Granted(home)
    home.add_key(standin, "other")
    home.call("profile.use", name="other")
    rotated = home.add_key(standin)
    assert tool.ask().is_success
    assert standin.requests[-1].header("x-api-key") == rotated

    text = home.config.read_text()
    home.write_config("")  # as some editors save
    home.status()
    home.write_config(text)
    home.status()
    assert tool.ask().is_success

    home.call("profile.remove", yes=True, name="work")
    home.add_key(standin)
    assert "removed" in refusal(tool.ask(), 401, "bad_grant")["message"]
    home.stop_daemon()
    home.status()
    assert "removed" in refusal(tool.ask(), 401, "bad_grant")["message"]


def test_a_locked_store_keeps_the_port_and_says_what_to_do(home, standin):
    home.add_key(standin)
    tool = Granted(home)
    home.call("store.move", holder="passphrase", passphrase="a fake-passphrase of some length")
    home.stop_daemon()
    assert "authctl unlock" in home.run("grant", "list", code=1).stderr
    assert refusal(tool.ask(), 503, "locked")["fix"] == "authctl unlock"
    home.call("store.unlock", passphrase="a fake-passphrase of some length")
    assert tool.ask().is_success


def test_the_port_never_moves_by_itself(home, standin):
    home.add_key(standin)
    port = home.call("grant.list")["address"]
    with socket.create_server(("127.0.0.1", port)):
        assert f"port {port}" in home.run("grant", "create", "tool", code=1).stderr
    assert home.call("grant.list")["grants"] == []
    assert Granted(home).port == port

    with socket.create_server(("127.0.0.1", 0)) as spare:
        chosen = spare.getsockname()[1]
    home.configure("proxy_port", chosen)
    wait_for(lambda: is_open(chosen) and not is_open(port))


def test_a_list_too_long_for_one_frame_comes_in_pages(home, standin):
    home.add_key(standin)
    models = [f"{n}-{'m' * 250}" for n in range(64)]
    for n in range(20):
        home.call("grant.create", name=f"tool{n:02}", models=models)
    listed = json.loads(home.run("grant", "list", "--json").stdout)["grants"]
    assert [grant["name"] for grant in listed] == [f"tool{n:02}" for n in range(20)]


def test_bad_terms_make_no_grant(home, standin):
    home.add_key(standin)
    for terms in (
        {"name": "two\nlines"},
        {"name": "sk-ant-api03-fake-pasted-by-mistake"},
        {"budget": float("nan")},
        {"budget": -1},
        {"rate": 0},
        {"lifetime": float("inf")},
        {"lifetime": 1e30},
        {"period": "year"},
        {"models": "one"},
        {"profile": "absent"},
    ):
        with pytest.raises(AuthctlError) as caught:
            home.call("grant.create", **{"name": "tool", **terms})
        assert caught.value.code in ("bad_input", "bad_request", "unknown_profile"), terms
    assert "--budget" in home.run("grant", "create", "tool", "--per", "day", code=2).stderr
    assert home.call("grant.list")["grants"] == []


def test_a_newer_grant_is_refused():
    record = json.loads(json.dumps(Grant(GrantLimits("id", "tool", ("a",)), "work", 0).to_record()))
    assert Grant.from_record(record).terms.models == ("a",)
    with pytest.raises(AuthctlError, match="newer"):
        Grant.from_record(record | {"version": 4})


@given(st.text("0129.$e-+ smhdwnaif"))
def test_any_span_or_amount_is_finite_or_refused(text):
    for parse in (times.ahead, limits.dollars):
        with contextlib.suppress(ArgumentTypeError):
            assert 0 <= parse(text) < math.inf


def test_the_container_recipe_can_be_run_twice(home, standin):
    home.add_key(standin)
    create = f"{AUTHCTL} grant create box --container --budget 5 --expires 8h > grant.env"
    tokens = []
    for _ in range(2):
        assert home.spawn("sh", "-c", create).wait() == 0
        lines = (home.path / "grant.env").read_text().splitlines()
        tokens.append(dict(line.split("=") for line in lines)["ANTHROPIC_API_KEY"])
    home.stop_daemon()
    other = Granted(home, "other")
    assert all(other.ask({"x-api-key": token}).is_success for token in tokens)
    (row,) = home.call("grant.list", name="box")["grants"]
    assert row["spent"] == pytest.approx(standin.bill.dollars())
    said = home.run("grant", "create", "box", code=1).stderr
    assert "`authctl grant create box -p work --budget 5 --expires 8h` for another" in said
    home.run("grant", "revoke", "box")
    for token in tokens:
        refusal(other.ask({"x-api-key": token}), 401, "bad_grant")


def test_on_a_mac_a_container_is_sent_to_the_hosts_name_and_needs_no_socket(
    home, standin, monkeypatch, capfd
):
    home.add_key(standin)
    monkeypatch.setattr(container, "sys", SimpleNamespace(platform="darwin"))
    command, parser = load("grant")
    command.run(parser.parse_args(["create", "box", "--container"]))
    printed, said = capfd.readouterr()
    made = dict(line.split("=") for line in printed.splitlines())
    assert "docker run --env-file grant.env IMAGE" in said and "--volume" not in said
    host = made["ANTHROPIC_BASE_URL"].removeprefix("http://")
    assert host.startswith("host.docker.internal:")
    as_docker_sends_it = {"host": host, "x-api-key": made["ANTHROPIC_API_KEY"]}
    assert Granted(home).ask(as_docker_sends_it).is_success


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a mount namespace")
def test_revoking_works_on_a_full_disk_and_outlasts_a_kill(home, standin):
    script = f"""
        mkdir -p $STATE; mount -t tmpfs -o size=2m,mode=700 none $STATE
        trap 'authctl grant revoke kept; authctl stop' EXIT
        echo {standin.add_key()} | authctl add work --base-url {standin.url} >&2
        eval "$(authctl grant create kept)"; kept=$ANTHROPIC_API_KEY
        eval "$(authctl grant create tool)"; tool=$ANTHROPIC_API_KEY
        ask() {{ curl -so /dev/null -w '%{{http_code}} ' -H "x-api-key: $1" \\
            $ANTHROPIC_BASE_URL/v1/models; }}
        ask $tool
        ! cat /dev/zero > $STATE/filler
        authctl grant revoke tool; ask $tool
        kill -9 $(cat $STATE/authctld.lock); flock $STATE/authctld.lock rm $STATE/filler
        authctl ps >&2; ask $tool; ask $kept
    """
    as_user = ["--map-current-user", "--keep-caps"] if os.geteuid() else []
    words = ("unshare", "--mount", *as_user, "sh", "-ec", script)
    job = home.spawn(*words, env={"STATE": str(home.state)}, stdout=subprocess.PIPE, text=True)
    assert job.communicate(timeout=120)[0] == "200 401 401 200 "
