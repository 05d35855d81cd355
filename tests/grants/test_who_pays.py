"""The account that the user chose pays. Each test looks at the key that the upstream received."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import pytest

from authctl.common import places, shims
from authctl.errors import AuthctlError
from authctl.standin import Reply
from harness import claude
from harness.home import wait_for
from harness.isolation import ROOT
from harness.proxied import CURL, MESSAGE, MESSAGES, Granted, refusal
from harness.runs import Run, grants

LIBRARY = f"""
import sys, anthropic, authctl
anthropic.Anthropic(**authctl.sdk_options(*sys.argv[1:])).messages.create(**{MESSAGE})
"""
# It shows no grant, like a client that knows nothing of runs.
SOCKET = f"""
import json, os, socket, sys, urllib.request
path, op, *name = sys.argv[1:]
sock = socket.socket(socket.AF_UNIX)
sock.connect(path)
asked = dict(v=1, id=1, op=op, cwd=os.getcwd(), profile=(name or [None])[0])
sock.sendall(json.dumps(asked).encode() + b"\\n")
got = json.loads(sock.makefile().readline())["result"]
headers = got.get("headers") or {{"x-api-key": got["token"]}}
headers |= {{"content-type": "application/json", "anthropic-version": "2023-06-01"}}
body = json.dumps({MESSAGE}).encode()
urllib.request.urlopen(urllib.request.Request(got["base_url"] + "/v1/messages", body, headers))
"""
# In each, $NAME is a profile's name or empty.
WAYS = {
    "run": "authctl run ${NAME:+-p $NAME} -- tool",
    "nested run": "authctl run -- authctl run ${NAME:+-p $NAME} -- tool",
    "shim": "AUTHCTL_PROFILE=$NAME $SHIMS/tool",
    "env": 'eval "$(authctl env ${NAME:+-p $NAME})"; tool',
    "grant create": 'eval "$(authctl grant create x$$ ${NAME:+-p $NAME})"; tool',
    "library": "$PYTHON ~/library.py $NAME",
    "socket": "$PYTHON ~/client.py $SOCKET grant $NAME",
    "socket's headers": "$PYTHON ~/client.py $SOCKET headers $NAME",
    "token": "ANTHROPIC_API_KEY=$(authctl token ${NAME:+-p $NAME}) ANTHROPIC_BASE_URL=$API tool",
    "ask": "authctl ask ${NAME:+-p $NAME} hi </dev/null",
}
NODE = ROOT / ".peers/node/node_modules"
NODE_CLIENT = f"AUTHCTL_PROFILE=$NAME {NODE}/.bin/node ~/client.mjs"  # that of docs/protocol.md


@pytest.fixture
def payer(home, standin):
    """Return a function that runs a script, and names the profile whose key its one call used."""
    names = {home.add_key(standin, name): name for name in ("default", "folder", "run", "name")}
    home.call("profile.use", name="default")
    home.call("profile.use", name="folder", folder=str(home.write("bound/file", "").parent))
    home.program("tool", f"#!/bin/sh\n{CURL} -H 'anthropic-version: 2023-06-01'\n")

    def paid(script, cwd=home.path, env=None):
        before = len(standin.bill.charges)
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        said = home.spawn("sh", "-ec", script, cwd=cwd, env=env, **pipes).communicate()[1]
        keys = [charge.key for charge in list(standin.bill.charges)[before:]]
        return " ".join(map(names.get, keys)) or f"nobody: {said}"

    return paid


@pytest.mark.parametrize(
    "ways", [WAYS, pytest.param({"node": NODE_CLIENT}, marks=pytest.mark.peer)], ids=["own", "node"]
)
def test_each_way_in_against_each_way_of_choosing(home, standin, payer, ways):
    home.write("library.py", LIBRARY), home.write("client.py", SOCKET)
    page = (ROOT / "docs/protocol.md").read_text()
    home.write("client.mjs", re.search(r"(?s)```js\n(.*?)```", page)[1])
    (home.path / "node_modules").symlink_to(NODE)
    shims.add("tool")
    shell = {"PYTHON": sys.executable, "SOCKET": places.socket_path(), "SHIMS": shims.folder()}
    shell["API"], bound = standin.url, home.path / "bound"

    def row(script):
        """Each choice is made where all the weaker ones say something else."""
        in_a_run = f"authctl run -p run -- sh -ec {shlex.quote(script)}"
        return [
            payer(in_a_run, bound, shell | {"NAME": "name"}),
            payer(in_a_run, bound, shell),
            payer(f'eval "$(authctl grant create shell -p run)"; {script}', bound, shell),
            payer(script, bound, shell),
            payer(script, home.path, shell),
        ]

    paid = {way: row(script) for way, script in ways.items()}
    expected = {way: ["name", "run", "run", "folder", "default"] for way in ways}
    for way in expected.keys() & {"socket", "socket's headers"}:
        expected[way][2] = "folder"  # this client shows no grant, and no run is above it
    assert paid == expected


def test_an_empty_name_is_refused(home, payer):
    home.write("library.py", LIBRARY)
    assert "the profile's name is empty" in payer(f"{sys.executable} ~/library.py ''")


def test_the_variable_outranks_the_run_for_a_shimmed_tool(home, payer):
    shims.add("tool")
    run = f"PATH={shims.folder()}:$PATH; authctl run -p run -- env"
    assert payer(f"{run} AUTHCTL_PROFILE=name tool; {run} tool") == "name run"


def test_a_shells_budget_binds_every_way_in_whoever_pays(home, payer):
    home.write("library.py", LIBRARY)
    shell = 'eval "$(authctl env)"'
    limit = "authctl grant set shell-default --budget 0.00001"
    assert payer(f"{shell}; {limit}; cd bound; authctl run -- tool") == "folder"
    library = f"{sys.executable} ~/library.py"
    for way in ("tool", "authctl run -p name -- tool", "authctl ask hi </dev/null", library):
        assert re.match("(?s)nobody.*(402|shell-default has spent)", payer(f"{shell}; {way}"))


def test_use_names_a_run_that_was_started_in_a_shell_with_a_grant(home, payer):
    shell = {k: v for k, v in json.loads(home.run("env", "--json").stdout).items() if v}
    Run(home, "--name", "agent", env=shell)
    assert "agent still bills default" in home.run("use", "name").stderr


def health(home, env, **options):
    """Return the exit code and the line of `status --short`. `--check` must agree."""
    short, check = (
        subprocess.run(
            ["authctl", "status", flag], env=os.environ | env, capture_output=True, **options
        )
        for flag in ("--short", "--check")
    )
    assert check.returncode == min(short.returncode, 1)
    return short.returncode, short.stdout.decode().strip()


def test_status_says_when_a_shells_grant_bills_another_or_is_refused(home, payer):
    shell = {k: v for k, v in json.loads(home.run("env", "--json").stdout).items() if v}
    other = "{} ! tools in this shell still bill {}, through its grant".format
    assert health(home, shell) == (0, "default")
    assert health(home, shell, cwd=home.path / "bound") == (1, other("folder", "default"))
    assert health(home, shell | {"AUTHCTL_PROFILE": "name"}) == (1, other("name", "default"))
    for flag in ("--short", "--check"):
        home.run("status", flag, "-p", "name", env=shell)
    home.run("grant", "set", "shell-default", "-p", "run")
    assert health(home, shell) == (1, other("default", "run"))
    home.run("grant", "set", "shell-default", "-p", "default", "--budget", 0)
    code, line = health(home, shell)
    assert (code, line.startswith("default ! shell-default has spent")) == (2, True)
    said = home.run("status", env=shell | {"COLUMNS": "300"}).stdout
    home.run(*re.search(r"Run: authctl (grant set .*)", said)[1].split())
    assert health(home, shell) == (0, "default")


def test_a_shell_that_began_in_a_bound_folder_does_not_outrank_another_binding(home, payer):
    home.write("library.py", LIBRARY)
    home.call("profile.use", name="name", folder=str(other := home.write("other/file", "").parent))
    said = home.run("env", "--json", cwd=home.path / "bound").stdout
    shell = {k: v for k, v in json.loads(said).items() if v}
    ways = f"authctl run -- tool; authctl ask hi </dev/null; {sys.executable} ~/library.py"
    assert payer(ways, other, shell) == "name name name"
    assert payer("authctl run -- tool", home.path, shell) == "default"
    assert health(home, shell, cwd=home.path / "bound") == (0, "folder")
    warning = "name ! tools in this shell still bill folder, through its grant"
    assert health(home, shell, cwd=other) == (1, warning)


def test_a_grant_names_the_other_profiles_that_paid_for_its_spending(home, payer):
    def others():
        return grants(home, name="shell-default")[0]["other_payers"]

    shell = 'eval "$(authctl env)"'
    assert (payer(f"{shell}; authctl run -- tool"), others()) == ("default", [])
    assert payer(f"{shell}; authctl run -- authctl run -p name -- tool") == "name"
    home.stop_daemon()
    assert others() == ["name"]
    home.write("library.py", LIBRARY)
    assert payer(f"{shell}; {sys.executable} ~/library.py folder") == "folder"
    home.run("grant", "set", "shell-default", "-p", "run")
    assert others() == ["name", "folder", "default"]


def test_remove_names_the_folders_that_stay_bound(home, payer):
    fix = re.search(r"still bound.* run: (.*)", home.run("remove", "folder", "-y").stderr)[1]
    assert payer(f"{fix}; authctl run -- tool") == "default"


def test_the_advice_to_agree_does_not_move_the_default(home, standin, payer):
    log_in(home, standin, "ada")
    said = home.run("run", "-p", "claude-code", "--", "true", code=1).stderr
    home.run(*said.rpartition("Run: authctl ")[2].split(), "--yes")
    assert home.profile("claude-code")["state"] == "ready"
    assert payer("authctl run -- tool") == "default"


def test_a_run_inside_a_run_spends_the_outer_budget_too(home, payer):
    outer = "authctl run -p run --budget 0.00001 -- sh -c"
    inner = "authctl run -p name --budget 5 -- tool"
    assert payer(f"{outer} '{inner}; {inner}; tool; true'") == "name"
    assert payer(f"{outer} 'env -i HOME=$HOME PATH=$PATH authctl run -- tool'") == "run"


def test_a_program_in_a_revoked_run_does_not_fall_back_to_the_default(home, payer):
    bare = "env -i HOME=$HOME PATH=$PATH"
    script = f"authctl grant revoke job; authctl ask hi || {bare} authctl ask hi"
    said = payer(f"authctl run -p run --name job -- sh -c '{script}'")
    assert said.startswith("nobody") and said.count("a grant that does not work") == 2


@pytest.mark.parametrize("how", ["renamed", "renamed while stopped", "moved to another disk"])
def test_a_bound_folder_that_has_moved_is_refused_until_it_is_bound_again(home, payer, how):
    old, new = home.path / "bound", home.path / "archive/client"
    (old / "src").mkdir(), new.parent.mkdir()
    if how == "renamed while stopped":
        home.stop_daemon()
    if how == "moved to another disk":
        shutil.copytree(old, new := new.with_name("bound")), shutil.rmtree(old)
    else:
        old.rename(new)
    said = payer("authctl run -- tool", new / "src")
    sign = "is gone, while" if "disk" in how else "seems to have moved"
    assert said.startswith(f"nobody: authctl: {old} was bound to folder, and {sign}")
    assert payer("authctl run -- tool") == "default"
    fix = said.rpartition("Run: ")[2].strip()
    assert payer(f"{fix}; authctl run -- tool", new / "src") == "folder"


def test_the_advice_for_a_moved_folder_names_its_own_profile(home, payer):
    old = (home.path / "bound").rename(home.path / "old")
    (home.path / "bound").mkdir()
    home.call("profile.use", name="name", folder=str(home.path / "bound"))
    fix = payer("authctl run -- tool", old).rpartition("Run: ")[2].strip()
    assert payer(f"{fix}; authctl run -- tool", old) == "folder"


@pytest.mark.parametrize("restarts", [False, True])
def test_a_folder_that_is_moved_to_another_bound_path_is_refused(home, payer, restarts):
    (other := home.path / "other").mkdir()
    home.call("profile.use", name="name", folder=str(other))
    other.rmdir(), (home.path / "bound").rename(other)
    if restarts:
        home.stop_daemon()
    fix = payer("authctl run -- tool", other).partition("Run: ")[2].strip()
    assert payer(f"{fix}; authctl run -- tool", other) == "folder"


def test_saved_flags_that_are_lost_with_the_config_are_asked_for_again(home, payer):
    project, before = home.write("project/file", "").parent, home.config.read_text()
    assert payer("authctl run -p run --remember -- tool", project) == "run"
    home.config.unlink()
    home.status()
    home.write_config(before)
    assert "had saved flags for tool, and that was lost" in payer("authctl run -- tool", project)
    assert (
        payer("authctl run --remember -- tool; authctl run -- tool", project) == "default default"
    )


def test_use_auto_ends_the_doubt_in_a_moved_folder(home, payer):
    new = (home.path / "bound").rename(home.path / "new")
    assert payer("authctl use auto --here; authctl run -- tool", new) == "default"


@pytest.mark.parametrize("is_stopped", [False, True])
def test_a_binding_that_is_lost_with_the_config_is_not_forgotten(home, standin, payer, is_stopped):
    if is_stopped:
        home.stop_daemon()
    home.config.unlink()
    for name in ("default", "folder"):
        words = ("add", name, "--replace", "--base-url", standin.url)
        assert "makes a new one" not in home.run(*words, input=standin.add_key()).stderr
    said = home.run("token", cwd=home.path / "bound", code=1).stderr
    assert "was bound to folder, and that was lost with the config" in said
    assert home.spawn("sh", "-c", said.rpartition("Run: ")[2]).wait() == 0
    assert home.call("token", cwd=str(home.path / "bound"))["profile"] == "folder"


def test_a_binding_that_is_edited_out_is_forgotten(home, payer):
    home.write_config(re.sub(r'(?m)^".*bound" = .*$', "", home.config.read_text()))
    assert payer("authctl run -- tool", home.path / "bound") == "default"


def test_a_project_that_has_moved_does_not_lose_its_saved_flags(home, payer):
    old = home.write("project/file", "").parent
    assert payer("authctl run -p run --remember -- tool", old) == "run"
    new = old.rename(home.path / "renamed")
    for script in ("authctl run -- tool", "authctl run --budget 1 --remember -- true"):
        assert f"{old} had saved flags for tool, and seems to have moved" in payer(script, new)
    assert payer("authctl run -- sh -c tool", new) == "default"  # another tool had none
    home.write_config(home.config.read_text().replace(str(old), str(new)))
    assert payer("authctl run -- tool", new) == "run"


def test_a_typo_in_a_projects_flags_does_not_lift_them(home, payer):
    project = home.write("project/file", "").parent
    assert payer("authctl run -- tool", project) == "default"
    home.write_config(f'{home.config.read_text()}[projects."{project}".aider]\nbudget = 1,\n')
    assert "cannot tell how to run" in payer("authctl run -p run --name aider -- tool", project)


def test_a_relative_folder_is_refused(home, payer):
    with pytest.raises(AuthctlError, match="absolute path"):
        home.call("token", cwd="bound")


def test_use_does_not_offer_to_move_a_tool_that_had_its_own_profile(home, payer):
    home.call("grant.create", name="editor", profile="folder")
    home.call("grant.create", name="notes")
    said = home.run("use", "name").stderr
    assert "notes still bills default" in said and "editor" not in said


def test_a_new_default_beside_a_typo_does_not_bill_the_old_one(home, payer):
    good = home.config.read_text()
    home.write_config(f"colour = 1\n{good}")
    assert payer("authctl run -- tool") == "default"
    home.write_config("colour = 1\n" + good.replace('= "default"', '= "name"', 1))
    assert "cannot tell which profile pays" in payer("authctl run -- tool")
    assert payer("authctl run -p name -- tool") == "name"


@pytest.mark.parametrize("chosen", [True, False])
def test_a_profile_that_is_added_after_the_default_was_removed_does_not_pay(home, standin, chosen):
    home.run("add", "old", "--base-url", standin.url, input=standin.add_key())
    if chosen:
        home.run("use", "old")
    home.run("run", "--", "true")
    home.run("remove", "old", "--yes")
    home.run("add", "new", "--base-url", standin.url, input=standin.add_key())
    assert "authctl use" in home.run("run", "--", "true", code=1).stderr


def test_use_leaves_a_live_tool_and_set_moves_it(home, standin):
    keys = {name: home.add_key(standin, name) for name in "ab"}
    home.call("profile.use", name="a")
    run, standing = Run(home, "--name", "agent", "--budget", "5"), Granted(home, "editor")
    inner = Run(home, "--name", "inner", env=run.env)

    def payers():
        assert all(tool.ask().is_success for tool in (run, inner, standing))
        return [charge.key for charge in list(standin.bill.charges)[-3:]]

    said = home.run("use", "b").stderr
    assert "agent" in said and "editor" in said and "grant set" in said
    assert payers() == [keys["a"]] * 3
    assert "no profile typo" in home.run("grant", "set", run.id, "-p", "typo", code=1).stderr
    assert "profile b" in home.run("grant", "set", run.id, "-p", "b").stderr
    assert payers() == [keys["b"], keys["b"], keys["a"]]
    home.run("grant", "set", "editor", "-p", "b")
    home.stop_daemon(signal.SIGKILL)
    home.status()
    assert payers() == [keys["b"]] * 3
    assert grants(home, name=run.id)[0]["budget"] == 5


def log_in(home, standin, who):
    account = {"organizationUuid": f"org-{who}", "emailAddress": f"{who}@example.com"}
    home.write(".claude.json", json.dumps({"oauthAccount": account | {"accountUuid": who}}))
    bundle = standin.issue(prefix=claude.PREFIX)
    claude.write_login(home.path / ".claude/.credentials.json", bundle)
    home.may_hold_secrets.add(home.path / ".claude")
    wait_for(lambda: home.profile("claude-code").get("account", {}).get("email", "")[:3] == who)
    return bundle["access_token"]


def test_a_run_that_began_on_one_claude_code_account_does_not_bill_another(home, standin):
    home.write_config(
        f'allow_subscription = true\n[profiles.claude-code]\nbase_url = "{standin.url}"'
    )
    log_in(home, standin, "ada")
    run = Run(home)
    assert run.ask().is_success and "ada@example.com" in home.run("ps").stdout
    again = log_in(home, standin, "ada")
    wait_for(lambda: run.ask().is_success and again in standin.requests[-1].header("authorization"))

    other = log_in(home, standin, "bob")
    for _ in range(2):
        error = refusal(run.ask(), 403, "forbidden")
        assert "now logged in as bob@example.com" in error["message"]
        assert error["fix"] in home.run("ps", env={"COLUMNS": "300"}).stdout
        assert health(home, run.env)[0] == 2
        home.stop_daemon()
    assert not any(other in (each.header("authorization") or "") for each in standin.requests)
    home.run(*error["fix"].split()[1:])
    assert run.ask().is_success and other in standin.requests[-1].header("authorization")


def test_standing_and_shell_grants_keep_their_claude_code_account_too(home, standin):
    def shell():
        variables = json.loads(home.run("env", "--json").stdout)
        return variables["ANTHROPIC_API_KEY"]

    def ask(token):
        return editor.ask({"x-api-key": token})

    home.write_config(
        f'allow_subscription = true\n[profiles.claude-code]\nbase_url = "{standin.url}"'
    )
    log_in(home, standin, "ada")
    with Granted(home, "editor") as editor:
        first = shell()
        home.run("grant", "set", "shell-claude-code", "--budget", "7")
        other = log_in(home, standin, "bob")
        refusal(ask(first), 403, "forbidden")
        fix = refusal(editor.ask(), 403, "forbidden")["fix"]
        assert not standin.bill.charges
        home.run(*fix.split()[1:])
        assert editor.ask().is_success and ask(second := shell()).is_success and shell() == second
        assert {charge.key for charge in standin.bill.charges} == {other}
        assert [each["budget"] for each in grants(home) if each["name"] != "editor"] == [7, 7]

        log_in(home, standin, "ada")
        assert shell() == first and ask(first).is_success
        refusal(editor.ask(), 403, "forbidden")


def test_a_failover_in_the_middle_of_a_run_is_said_and_shown(home, standin):
    backup = home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    run = Run(home, "-p", "work", stderr=subprocess.PIPE)
    assert run.ask().is_success and grants(home)[0]["stand_in"] is None
    time.sleep(1.5)  # past the look that its start causes. Only too short a pause hides a fault
    standin.script(MESSAGES, Reply(429, {}, {"retry-after": "600"}))
    assert run.ask().is_success and standin.bill.charges[-1].key == backup
    assert b"so its fallback backup is billed" in run.process.stderr.readline()
    _, row, *notes = home.run("ps").stdout.splitlines()
    assert row.split()[3] == "backup" and "its fallback backup pays" in "".join(notes)
    standin.script(MESSAGES, Reply(401, {}))
    home.stop_daemon()  # which forgets the 429
    assert run.ask().is_success
    assert health(home, run.env) == (1, "backup (for work) ! the API refused this key (401)")


def test_a_fallback_whose_budget_is_spent_is_not_said_to_pay(home, standin):
    home.add_key(standin, "backup", budget=0)
    home.add_key(standin, fallback=["backup"])
    home.call("profile.use", name="work")
    standin.script(MESSAGES, Reply(401, {}))
    home.run("run", "--", "sh", "-c", CURL, code=None)
    said = home.run("run", "--", "true").stderr
    assert home.profile("work")["state"] == "needs_login"
    assert "is billed" not in said and home.status()["selected"]["stand_in"] is None


def test_a_new_budget_for_the_day_counts_the_days_earlier_runs(home, payer):
    assert payer("authctl run --name job -- tool") == "default"
    assert "nobody" in payer("authctl run --name job --budget 0.000001 --per day -- tool")
    assert payer("authctl run --name job --budget 0.000001 -- tool") == "default"


def test_ps_shows_a_subscriptions_limits_and_stop_at_holds_a_run_back(home, standin):
    home.write_config(
        f'allow_subscription = true\n[profiles.claude-code]\nbase_url = "{standin.url}"'
    )
    log_in(home, standin, "ada")
    for window, used in (("5h", "0.62"), ("7d", "0.1")):
        standin.rate_limits[f"anthropic-ratelimit-unified-{window}-utilization"] = used
        standin.rate_limits[f"anthropic-ratelimit-unified-{window}-reset"] = "4000000000"
    home.configure("tools", "agent", "stop_at", 50)
    agent, own = Run(home, "--name", "agent"), Run(home, "--stop-at", "90%")
    assert own.ask().is_success
    said = agent.ask().json()["error"]["message"]
    assert "50%" in said and "start it again with a higher --stop-at" in said
    assert own.ask().is_success and health(home, own.env)[0] < health(home, agent.env)[0] == 2
    shown = home.run("ps", env={"COLUMNS": "300"}).stdout
    assert "62%" in shown and "10%" in shown and "stops at 50%" in shown
    home.run("grant", "set", agent.id, "--stop-at", "70")
    assert agent.ask().is_success
    with pytest.raises(AuthctlError, match="up to 100"):
        home.call("grant.set", name=agent.id, stop_at=101)


def test_a_tool_can_tighten_the_limits_that_bind_it_and_cannot_loosen_them(home, standin):
    for name in ("other", "work"):
        home.add_key(standin, name)
        home.run("set", name, "budget=5")
    refused = [
        *(f"grant set agent {each}" for each in ("--budget 2", "--per day", "--model '*'")),
        *(f"grant set agent {each}" for each in ("--unset rate", "--any-path", "-p other")),
        *(f"set work {each}" for each in ("budget=6", "budget_per=day", "--unset budget")),
        "run -p other -- authctl grant set agent --budget 2",
        "grant create helper",
    ]
    allowed = ["grant set agent --budget 0.5", "set work budget=4", "set other budget=9"]
    script = "".join(f"authctl {each} >&2; echo $?;" for each in refused + allowed)
    limits = ["--budget", 1, "--rate", 9, "--model", "claude-*"]
    done = home.run("run", "-p", "work", "--name", "agent", *limits, "--", "sh", "-c", script)
    assert done.stdout.split() == ["1"] * len(refused) + ["0"] * len(allowed)
    assert done.stderr.count("from outside the run") == len(refused)
