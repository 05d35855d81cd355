"""The commands, real daemons and a real vault. `make fleet` runs these."""

import contextlib
import json
import os
import re
import shlex
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from credentials.sharing.real import PAGE, POLICY, SERVER, Machine, Server, Wire, free_port
from harness.home import AUTHCTL, wait_for
from harness.project import git
from harness.proxied import CURL, Granted

pytestmark = pytest.mark.peer
ROOT_TOKEN = "fake-root-token"


@contextlib.contextmanager
def dev_server():
    port = free_port()
    flags = (f"-dev-listen-address=127.0.0.1:{port}", f"-dev-root-token-id={ROOT_TOKEN}")
    server = Server(port, "-dev", "-dev-no-store-token", *flags)
    server.headers["x-vault-token"] = ROOT_TOKEN
    try:
        wait_for(lambda: server.health() == 200, 120)
        wait_for(lambda: server.get("secret/config").status_code == 200)
        yield server
    finally:
        server.kill()


@pytest.fixture(scope="module")
def vault():
    with dev_server() as server:
        yield server


@pytest.fixture
def path():
    return f"authctl/{time.monotonic_ns()}"


@pytest.fixture
def machine(vault, path, standin):
    """Each has a token with only the policy that the docs give."""
    with contextlib.ExitStack() as stack:
        yield lambda name, more="", **token: Machine(
            stack, vault.url, path, vault.token(path, **token), name, more
        )


def test_the_recipes_work_and_leave_the_users_own_vault_token_alone(home, standin):
    address = f"127.0.0.1:{free_port()}"
    make_token, serve, *administer = re.findall(r"(?m)^\$ (.*)", PAGE)
    table = re.search(r"(?s)```toml\n(.*?)```", PAGE)[1].replace("127.0.0.1:8200", address)
    own = home.write(".vault-token", "fake-the-users-own")
    home.write("policy.hcl", POLICY)
    home.program("vault", f'#!/bin/sh\nexec {shlex.quote(str(SERVER))} "$@"\n')
    env = {"VAULT_DEV_LISTEN_ADDRESS": address, "VAULT_ADDR": f"http://{address}"}

    def shell(command):
        options = {"cwd": home.path, "env": os.environ | env, "capture_output": True, "text": True}
        return subprocess.run(["sh", "-c", command], **options)

    assert shell(make_token).returncode == 0
    token = home.path / ".vault-trial-token"
    assert token.stat().st_mode & 0o077 == 0
    # `exec`, so that ending the shell ends the vault.
    home.spawn("sh", "-c", f"exec env {serve}", env=env, stdout=subprocess.DEVNULL)
    env["VAULT_TOKEN"] = token.read_text().strip()
    wait_for(lambda: shell("vault read secret/config").returncode == 0, 120)
    home.write_config(table)
    key = home.add_key(standin, "sso")
    home.run("share", "sso", "--yes")

    done = [shell(command) for command in administer]
    assert [each.returncode for each in done] == [0, 0]
    token.write_text(re.search(r"(?m)^token +(\S+)", done[1].stdout)[1])
    assert shell(f"vault login -no-store - < {token}").returncode == 0
    with contextlib.ExitStack() as stack:
        box = Machine(stack, env["VAULT_ADDR"], "authctl/ada", token.read_text(), "box")
        for command in re.findall(r"(?m)^box\$ authctl (.*)", PAGE):
            box.run(*command.split(), *["--yes"] * command.startswith("join"))
        assert box.call("token")["token"] == key
    assert own.read_text() == "fake-the-users-own"


def test_a_login_is_shared_renewed_once_for_all_and_taken_back(vault, path, machine, standin):
    laptop, box = machine("laptop"), machine("box")
    laptop.add_login(standin)
    assert "--yes" in laptop.run("share", "sso", code=1).stderr
    laptop.run("share", "sso", "--yes")
    assert standin.url in box.run("join", "sso", code=1).stderr  # shown, and not agreed to
    assert "authctl use sso" in box.run("join", "sso", "--yes").stderr
    assert box.call("status")["selected"] is None
    ends = [each.token("sso")["expires_at"] for each in (laptop, box)]
    assert -1 <= ends[0] - ends[1] < 30

    with ThreadPoolExecutor(8) as pool:
        for rotation in range(1, 4):
            stale = [(each, each.token("sso")["generation"]) for each in (laptop, box)] * 4
            standin.expire_access_tokens()
            fresh = pool.map(lambda pair: pair[0].token("sso", rejected=pair[1]), stale)
            (token,) = {each["token"] for each in fresh}
            assert standin.issuer.accepts(token) and standin.counts["refreshes"] == rotation
            for each in (laptop, box):
                each.call("report", generation=each.token("sso")["generation"], status=200)
    assert len(vault.get(f"secret/metadata/{path}/profiles/sso").json()["data"]["versions"]) == 1

    assert "Left sso" in laptop.run("leave", "sso", "--yes").stderr
    laptop.run("token", "-p", "sso", code=1)
    assert "this machine alone" in box.run("leave", "sso", "--yes").stderr
    assert "fake-" not in vault.get(f"secret/data/{path}/profiles/sso").text
    box.run("refresh", "-p", "sso")
    assert standin.counts["refreshes"] == 4 and not standin.counts["reused"]
    log = laptop.run("log", "--json").stdout
    assert '"fleet.share"' in log and '"fleet.leave"' in log


def test_a_key_and_its_bill_reach_the_other_machines(vault, path, machine, standin):
    laptop, ci = machine("laptop"), machine("ci")
    old = laptop.add_key(standin)
    laptop.call("fleet.share", name="work")
    ci.join("work")
    with Granted(ci, profile="work") as tool:
        assert tool.ask().status_code == 200
        new = laptop.add_key(standin)
        standin.revoke_key(old)
        assert tool.ask().status_code == 200  # its 401 brought the new key
    assert ci.token("work")["token"] == new
    ci.run("stop")
    with Granted(laptop, profile="work") as tool:
        assert tool.ask().status_code == 200
    report = json.loads(laptop.run("usage", "--by", "machine", "--json").stdout)
    assert {row["machine"]: row["requests"] for row in report["rows"]} == {"ci": 3, "laptop": 1}
    assert [each["out_of_date"] for each in report["machines"]] == [False, False]
    assert "\ntool,4," in laptop.run("usage", "--all-machines", "--csv").stdout

    laptop.run("logout", "work", "--yes")
    assert "fake-" not in vault.get(f"secret/data/{path}/profiles/work").text
    ci.start()
    wait_for(lambda: "logged out" in ci.run("token", "-p", "work", code=None).stderr)


def test_reveal_export_and_import_respect_a_share(machine, standin):
    laptop = machine("laptop")
    laptop.add_key(standin), laptop.add_login(standin)
    laptop.configure("profiles", "work", "reveal", "never")
    assert "reveal" in laptop.run("share", "work", "--yes", code=1).stderr
    laptop.call("profile.remove", yes=True, name="work")
    laptop.call("fleet.share", name="sso")
    assert "oauth, shared" in laptop.run("status").stdout
    phrase, archive = "fake-long passphrase", laptop.path / "archive"
    assert "authctl join sso" in laptop.run("export", archive, "--yes", input=phrase).stderr
    box = machine("box")
    box.run("import", archive, input=phrase)
    box.run("token", "-p", "sso", code=1)
    box.join("sso")
    assert box.token("sso")["token"] == laptop.token("sso")["token"]


def test_commands_say_what_they_mean_for_the_other_machines(machine, standin):
    laptop, box = machine("laptop"), machine("box")
    laptop.add_key(standin), laptop.add_login(standin)
    for name in ("work", "sso"):
        laptop.call("fleet.share", name=name)
        assert f"Run: authctl use {name}" in box.run("join", name, "--yes").stderr
    assert "deletes this machine's copy" in box.run("leave", "work", code=1).stderr
    assert "no single runs" in box.run("usage", "--by", "machine,run", code=1).stderr
    box.write(".vault-token", "fake-wrong")
    said = box.run("add", "work", "--replace", "--no-check", input="sk-ant-api03-fake-two").stderr
    assert "work: its change has not reached the other machines" in said
    with Granted(box, profile="sso") as tool:
        assert tool.ask().status_code == 200
    said = box.run("stop").stderr
    assert "the latest change to work" in said and "this machine's latest spending" in said
    assert "every machine" in laptop.run("logout", "sso", "--yes").stderr
    assert "warning" not in laptop.run("stop").stderr


def test_a_401_after_the_address_has_changed_asks_for_trust(machine, standin):
    laptop, box = machine("laptop"), machine("box")
    old = laptop.add_key(standin)
    laptop.call("fleet.share", name="work")
    box.join("work")
    with Granted(box, profile="work") as tool:
        laptop.add_key(standin, base_url=standin.url.replace("127.0.0.1", "localhost"))
        standin.revoke_key(old)
        assert "authctl trust work" in tool.ask().text


def test_a_refused_token_stops_only_renewals(vault, path, machine, standin):
    laptop = machine("laptop", period="6s")
    began = time.monotonic()
    laptop.add_login(standin)
    laptop.call("fleet.share", name="sso")
    time.sleep(max(began + 7 - time.monotonic(), 0))
    laptop.call("profile.refresh", profile="sso")  # so the vault's token has been renewed

    vault.do("auth/token/revoke", token=(laptop.path / ".vault-token").read_text().strip())
    assert "refused our token" in laptop.run("refresh", "-p", "sso", code=1).stderr
    assert standin.issuer.accepts(laptop.token("sso")["token"])
    assert standin.counts["refreshes"] == 1
    for command in ("status", "doctor"):
        assert "vault login" in laptop.run(command, code=None).stdout
    laptop.write(".vault-token", f"\ufeff{vault.token(path)} \r\n")
    wait_for(lambda: standin.counts["refreshes"] == 2 and not laptop.problems(), 90)


def test_a_sealed_or_dead_vault_is_named_and_stops_no_look_up(path, standin):
    with dev_server() as vault, contextlib.ExitStack() as stack:
        laptop = Machine(stack, vault.url, path, vault.token(path), "laptop")
        laptop.add_login(standin)
        laptop.call("fleet.share", name="sso")
        faults = {"operator unseal": lambda: vault.do("sys/seal"), "cannot be reached": vault.kill}
        for words, cause in faults.items():
            cause()
            assert words in laptop.run("refresh", code=1).stderr
            assert words in laptop.run("status", code=None).stdout
            assert standin.issuer.accepts(laptop.token("sso")["token"])
    assert not standin.counts["token_requests"]


def test_a_token_command_runs_again_after_a_refusal(vault, path, machine, standin):
    laptop = machine("laptop", 'token_command = ["cat", "printed"]')
    laptop.add_login(standin)
    assert "token_command: `cat` exited" in laptop.run("share", "sso", "--yes", code=1).stderr
    laptop.write("printed", first := vault.token(path))
    laptop.call("fleet.share", name="sso")
    laptop.write("printed", vault.token(path))
    vault.do("auth/token/revoke", token=first)
    assert laptop.call("profile.refresh", profile="sso")["renewed"]


def test_a_deleted_secret_is_put_back_only_when_asked(vault, path, machine, standin):
    laptop = machine("laptop")
    laptop.add_login(standin)
    laptop.call("fleet.share", name="sso")
    for area in ("data", "metadata"):
        vault.delete(f"secret/{area}/{path}/profiles/sso").raise_for_status()
        assert "authctl share sso" in laptop.run("refresh", "-p", "sso", code=1).stderr
        assert laptop.call("fleet.share", name="sso")["new"]
    assert "fake-refresh" in vault.get(f"secret/data/{path}/profiles/sso").text
    assert not standin.counts["refreshes"]


def test_an_engine_without_check_and_set_is_given_no_secret(vault, path, machine, standin):
    vault.do("sys/mounts/old", type="kv", options={"version": "1"})
    laptop = machine("laptop", 'mount = "old"')
    laptop.write(".vault-token", ROOT_TOKEN)
    key = laptop.add_key(standin)
    assert "no KV version 2 engine" in laptop.run("share", "work", "--yes", code=1).stderr
    assert vault.get(f"old/data/{path}/profiles/work").status_code == 404
    laptop.configure("vault", "mount", "absent")
    assert "no KV version 2 engine" in laptop.run("share", "work", "--yes", code=1).stderr
    assert laptop.token("work")["token"] == key


def test_a_mount_that_keeps_versions_keeps_no_old_key(vault, path, machine, standin):
    laptop = machine("laptop", 'mount = "keeps"')
    laptop.write(".vault-token", vault.mount("keeps", path, max_versions=10))

    def kept():
        entry = f"keeps/data/{path}/profiles/work"
        return "".join(vault.get(entry, params={"version": n}).text for n in range(1, 10))

    old = laptop.add_key(standin)
    laptop.call("fleet.share", name="work")
    assert old in kept()
    new = laptop.add_key(standin)
    assert old not in kept() and new in kept()
    laptop.run("logout", "work", "--yes")
    assert "fake-" not in kept() and not laptop.problems()


def test_a_mount_that_expires_entries_is_refused(vault, path, machine, standin):
    laptop = machine("laptop", 'mount = "expires"')
    laptop.write(".vault-token", vault.mount("expires", path, delete_version_after="1h"))
    laptop.add_key(standin)
    said = laptop.run("share", "work", "--yes", code=1).stderr
    assert vault.get(f"expires/data/{path}/profiles/work").status_code == 404
    fix = shlex.split(said.rpartition("Run: ")[2])
    subprocess.run([SERVER, *fix[1:]], env=os.environ | {"VAULT_TOKEN": ROOT_TOKEN}, check=True)
    laptop.run("share", "work", "--yes")
    assert not laptop.problems()


def test_a_members_run_publishes_before_it_returns_or_says_so(machine, standin):
    laptop, box = machine("laptop"), machine("box")
    laptop.add_key(standin), laptop.call("fleet.share", name="work")
    box.join("work")
    words = ["run", "-p", "work", "--", "sh", "-ec"]
    assert "the vault" not in box.run(*words, CURL).stderr
    box.daemon.kill(), box.daemon.wait()
    report = json.loads(laptop.run("usage", "--by", "machine", "--json").stdout)
    assert {row["machine"]: row["requests"] for row in report["rows"]} == {"box": 1}
    laptop.write(".vault-token", "fake-wrong")
    assert "is not in the vault yet" in laptop.run(*words, CURL).stderr


def test_checkouts_on_two_machines_add_up_by_repository(machine, standin):
    laptop, box = machine("laptop"), machine("box")
    laptop.add_key(standin), laptop.call("fleet.share", name="work")
    box.join("work")
    remotes = {box: "https://me:fake-token@git.test/team/app", laptop: "git@git.test:team/app.git"}
    for each, remote in remotes.items():
        each.may_hold_secrets.add(folder := each.path / "app")
        git(each.path, "init", "-q", folder), git(folder, "remote", "add", "origin", remote)
        each.run("run", "-p", "work", "--", "sh", "-ec", CURL, cwd=folder)
    report = json.loads(laptop.run("usage", "--all-machines", "--by", "repo", "--json").stdout)
    assert [(row["repo"], row["requests"]) for row in report["rows"]] == [("git.test/team/app", 2)]


def job_variables(url, path, token):
    return {"VAULT_ADDR": url, "AUTHCTL_VAULT_PATH": path, "VAULT_TOKEN": token}


def test_a_job_follows_the_budget_and_says_what_it_could_not_publish(
    vault, path, machine, standin, home
):
    laptop, token = machine("laptop"), vault.token(path)
    laptop.add_key(standin), laptop.configure("profiles", "work", "budget", 0.0002)
    laptop.call("fleet.share", name="work")
    (recipe,) = re.findall(r"(?m)^ci\$ authctl (run .* --) ", PAGE)

    def job(script, code=0, token=token):
        env = job_variables(vault.url, path, token)
        return home.run(*recipe.split(), "sh", "-ec", script, env=env, code=code)

    done = job(f"env; {CURL}")
    assert token not in done.stdout and "the vault" not in done.stderr
    revoke = f"curl -sf -X POST -H 'x-vault-token: {ROOT_TOKEN}' {vault.url}/v1/auth/token/revoke"
    doomed = vault.token(path)
    said = job(f"""{revoke} -d '{{"token": "{doomed}"}}'; {CURL}""", token=doomed).stderr
    assert "will never count $0.0001" in said and "a new VAULT_TOKEN" in said
    assert "withheld" not in said
    job(CURL)
    assert "budget" in job(CURL, code=22).stderr and len(standin.bill.charges) == 3
    entry = vault.get(f"secret/data/{path}/profiles/work").json()["data"]["data"]
    assert len(entry["members"]) == 1


@pytest.mark.timeout(1800)
def test_short_jobs_far_from_the_vault_are_counted_to_the_cent(
    vault, path, machine, standin, home, count=100
):
    """Of each ten, one loses its `run` and one its daemon too, just after their calls."""
    laptop, token = machine("laptop"), vault.token(path)
    laptop.add_key(standin), laptop.configure("profiles", "work", "budget", 1000)
    laptop.call("fleet.share", name="work")

    def job(number):
        name, is_killed = f"job-{number}", number % 5 == 3
        ask = CURL.replace('"model"', f'"metadata": {{"user_id": "{name}"}}, "model"')
        script = f"{ask} >/dev/null;" * (1 + number % 3) + 'cat "$AUTHCTL_HOME/authctld.lock"'
        words = ["run", "--standalone", "-p", "work", "--", "sh", "-ec", f"{script}; read done"]
        env = job_variables(wire.url, path, token) | {"AUTHCTL_MACHINE": name}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = home.spawn(AUTHCTL, *words, env=env, text=True, start_new_session=True, **pipes)
        pid = process.stdout.readline()
        assert pid, process.communicate()[1]
        daemon = psutil.Process(int(pid))
        if number % 10 == 8:
            daemon.kill()
        if is_killed:
            os.killpg(process.pid, signal.SIGKILL)
        said = process.communicate("\n")[1]
        assert is_killed or (process.returncode == 0 and "the vault" not in said), said
        assert "withheld" not in said
        wait_for(lambda: not is_alive(daemon))

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(10) as pool:
        wire = Wire(stack, [vault], delay=0.08)
        list(pool.map(job, range(count)))
    report = json.loads(laptop.run("usage", "--by", "machine", "--json").stdout)
    counted = {row["machine"]: row["cost_usd"] for row in report["rows"]}
    for number in range(count):
        found, billed = counted.get(f"job-{number}", 0), standin.bill.dollars(user=f"job-{number}")
        assert billed and found <= billed + 1e-9
        assert number % 10 == 8 or found == pytest.approx(billed)
    (profile,) = (each for each in laptop.call("status")["profiles"] if each["name"] == "work")
    assert profile["budget"]["spent"] == pytest.approx(sum(counted.values()))
    assert not any(each["out_of_date"] for each in report["machines"])
    print(f"${sum(counted.values()):.6f} counted of ${standin.bill.dollars():.6f}")


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
