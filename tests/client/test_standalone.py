"""`run --standalone`."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest

from authctl.spawn import store_holder
from authctl.standin import REPLY_TEXT, Reply, StandIn
from credentials.clouds import accounts
from credentials.clouds.sky import Sky
from harness.home import AUTHCTL, assert_no_secret, wait_for
from harness.isolation import ROOT
from harness.project import git, repository
from harness.proxied import CURL

PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
WHERE = 'echo "$AUTHCTL_HOME" $(cat "$AUTHCTL_HOME/authctld.lock")'
FEDERATION = {"ANTHROPIC_FEDERATION_RULE_ID": "fdrl_1", "ANTHROPIC_ORGANIZATION_ID": "org"}


def with_key(standin):
    return {"ANTHROPIC_API_KEY": standin.add_key(), "ANTHROPIC_BASE_URL": standin.url}


def job(home, script, *flags, **options):
    return home.run("run", "--standalone", *flags, "--", "sh", "-ec", script, **options)


def start(home, script, env):
    words = ["run", "--standalone", "--", "sh", "-ec", script]
    return home.spawn(AUTHCTL, *words, env=env, start_new_session=True, **PIPES)


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("count", [3, pytest.param(50, marks=pytest.mark.peer)])
def test_jobs_at_once_each_bill_their_own_key_and_leave_nothing(home, standin, count):
    envs = [with_key(standin) for _ in range(count)]
    calls = [1 + number % 3 for number in range(count)]
    jobs = [
        start(home, f"{WHERE}; {f'{CURL} >/dev/null;' * n} exit {n}", env)
        for n, env in zip(calls, envs, strict=True)
    ]
    for process, n, env in zip(jobs, calls, envs, strict=True):
        output, said = process.communicate()
        folder, daemon = output.split()
        assert (process.returncode, os.path.exists(folder)) == (n, False), said
        assert re.fullmatch(r"authctl: sh cost \S*\$[\d.]+ at API prices\n", said)
        assert [each.key for each in standin.bill.charges].count(env["ANTHROPIC_API_KEY"]) == n
        wait_for(lambda daemon=daemon: is_gone(daemon))
    assert list(home.path.iterdir()) == []


def test_the_users_own_daemon_is_left_alone_and_no_secret_is_shown(home, standin):
    home.add_key(standin)
    before, env = store_holder(), with_key(standin)
    program = "import authctl, anthropic as a; a.Anthropic(**authctl.sdk_options()).models.list()"
    script = f"""env; ! authctl token; {sys.executable} -c "{program}"
        grep -ra fake- "$AUTHCTL_HOME" || {CURL}"""
    done = job(home, script, "--budget", 0, env=env, code=22)
    assert_no_secret(done.stdout, "the tool")
    assert "reveal" in done.stderr and "402" in done.stderr
    assert {each.header("x-api-key") for each in standin.requests} == {env["ANTHROPIC_API_KEY"]}
    assert store_holder() == before


@pytest.mark.parametrize("victims", ["the job", "the daemon", "both"])
def test_nothing_is_left_after_a_kill(home, standin, victims):
    script = f'mkdir -p "$AUTHCTL_HOME/a/b"; chmod 500 "$AUTHCTL_HOME/a"; {WHERE}; exec sleep 200'
    process = start(home, script, with_key(standin))
    folder, daemon = process.stdout.readline().split()
    if victims != "the job":
        os.kill(int(daemon), signal.SIGKILL)
    os.killpg(process.pid, signal.SIGTERM if victims == "the daemon" else signal.SIGKILL)
    assert process.wait() < 0
    wait_for(lambda: is_gone(daemon))
    if victims == "both":
        job(home, "true", env=with_key(standin))
    assert not os.path.exists(folder)


def test_a_daemon_that_is_stopped_keeps_the_folder_and_does_not_come_back(home, standin):
    script = f'authctl restart; {CURL}; authctl stop; cd "$AUTHCTL_HOME"; {CURL}'
    assert REPLY_TEXT in job(home, script, env=with_key(standin), code=22).stdout


@pytest.mark.parametrize("page_part", ["GitHub Actions", "GitLab"])
def test_the_jobs_in_the_docs(home, standin, page_part):
    text = (ROOT / "docs/ci.md").read_text().partition(f"## {page_part}\n")[2]
    text = re.search(r"(?s)```yaml\n(.*?)```", text)[1]
    env = dict(re.findall(r"(?m)^ +([A-Z_]+): (?:>-\n +)?(.*)", text))
    env["ANTHROPIC_BASE_URL"] = standin.url
    home.write("job.sh", f"#!/bin/sh\nenv && {CURL}").chmod(0o755)
    identity, asking = standin.issuer.identity_token(), "fake-token-of-the-runner"
    with StandIn() as github:
        if page_part == "GitLab":
            env |= {"ANTHROPIC_IDENTITY_TOKEN": identity, "OTHER": standin.issuer.identity_token()}
        else:
            github.script("/token", Reply(200, {"count": 1, "value": identity}))
            env["ACTIONS_ID_TOKEN_REQUEST_URL"] = f"{github.url}/token?api-version=2.0"
            env |= {"ACTIONS_ID_TOKEN_REQUEST_TOKEN": asking, "COPY": f"Bearer {asking}"}
        command = re.search(r"authctl (run .*)", text)[1]
        done = home.run(*command.split(), env=env)
        asked = [each.header("authorization") for each in github.requests]
    assert asked == [f"Bearer {asking}"] * (page_part != "GitLab")
    assert REPLY_TEXT in done.stdout and "eyJ" not in done.stdout and "ACTIONS" not in done.stdout
    assert "withheld" in done.stderr and standin.counts["exchanges"] == 1


def test_a_cloud_with_no_home_folder(home):
    sky = Sky()
    try:
        keys = sky.aws_keys(temporary=True)
        env = {
            "HOME": str(home.path / "none"),
            "CLAUDE_CODE_USE_BEDROCK": "1",
            "ANTHROPIC_BEDROCK_BASE_URL": sky.url,
            "SSL_CERT_FILE": str(home.write("ca.pem", sky.ca_pem)),
            "AWS_REGION": accounts.REGIONS["bedrock"],
            "AWS_ACCESS_KEY_ID": keys["AccessKeyId"],
            "AWS_SECRET_ACCESS_KEY": keys["SecretAccessKey"],
            "AWS_SESSION_TOKEN": keys["SessionToken"],
            "AWS_CONTAINER_AUTHORIZATION_TOKEN": "fake-token-of-the-container",
        }
        output = job(home, f"env; {CURL}", env=env).stdout
    finally:
        sky.close()
    assert REPLY_TEXT in output and keys["SecretAccessKey"] not in output
    assert not (home.path / "none").exists()


def test_a_sandbox_hides_the_identity_and_its_command(home, standin):
    project = repository(home)
    (project / "fetch.sh").write_text('echo "$JOB_TOKEN"')
    env = FEDERATION | {"ANTHROPIC_BASE_URL": standin.url, "HOME": str(home.path / "none")}
    env |= {"AUTHCTL_IDENTITY_COMMAND": "sh fetch.sh", "JOB_TOKEN": standin.issuer.identity_token()}
    script = f"env; cat /proc/*/environ || true; echo changed > fetch.sh || true; {CURL}"
    output = job(home, script, "--allow-host", "@pypi", env=env, cwd=project).stdout
    assert REPLY_TEXT in output and "eyJ" not in output
    assert (project / "fetch.sh").read_text() == 'echo "$JOB_TOKEN"'
    assert not (home.path / "none").exists()


def test_work_in_a_clone_comes_back(home, standin):
    project, env = repository(home), with_key(standin)
    script = f"{CURL} > reply; git add reply; git commit -qm Reply"
    job(home, script, "--clone", "--budget", 1, env=env, cwd=project)
    branch = git(project, "branch", "--list", "authctl/*")
    assert json.loads(git(project, "show", f"{branch}:reply"))["content"][0]["text"] == REPLY_TEXT
    assert not home.state.exists()


@pytest.mark.parametrize(
    ("env", "flags", "cause"),
    [
        ({"ANTHROPIC_API_KEY": ""}, [], "found no credential"),
        ({"ANTHROPIC_API_KEY": "authctl-grant-x"}, [], "holds a grant"),
        ({"ANTHROPIC_BASE_URL": "ftp://x"}, [], "ANTHROPIC_BASE_URL must"),
        ({"ANTHROPIC_BASE_URL": "127.0.0.1:9"}, [], "ANTHROPIC_BASE_URL must"),
        ({"ANTHROPIC_API_KEY": "sk-ant-oat01-fake-" + "x" * 80}, [], "--yes"),
        ({"CLAUDE_CODE_USE_VERTEX": "1"}, [], "CLOUD_ML_REGION"),
        ({"AUTHCTL_VAULT_PATH": "team"}, ["-p", "work"], "VAULT_ADDR"),
        ({}, ["-p", "work"], "AUTHCTL_VAULT_PATH"),
    ],
)
def test_a_doubt_about_the_credential_is_refused(home, standin, env, flags, cause):
    done = job(home, "touch ran", *flags, env=with_key(standin) | env, code=1)
    assert cause in done.stderr and "Run: authctl" not in done.stderr
    assert list(home.path.iterdir()) == []


def test_a_days_budget_is_refused_since_each_job_would_get_all_of_it(home, standin):
    done = job(home, "true", "--budget", 1, "--per", "day", env=with_key(standin), code=2)
    assert "keeps nothing" in done.stderr


def test_a_killed_sandbox_leaves_nothing_and_its_clones_work_comes_back(home, standin):
    project = repository(home)
    script = "touch new; git add new; git commit -qm New; echo ready; exec sleep 200"
    words = ["run", "--standalone", "--clone", "--", "sh", "-ec", script]
    process = home.spawn(AUTHCTL, *words, env=with_key(standin), cwd=project, **PIPES)
    assert process.stdout.readline() == "ready\n"
    (folder,) = (
        Path(file.path).parent
        for file in psutil.Process(process.pid).open_files()
        if file.path.endswith("job.lock")
    )
    process.kill()
    wait_for(lambda: not folder.exists())
    assert git(project, "log", "--format=%s", "-1", "--branches=authctl/*") == "New"


def test_a_spent_budget_is_for_the_jobs_owner_to_raise(home, standin):
    script = f"{CURL.replace('-sSNf', '-s')}; authctl grant set sh --budget 1"
    done = job(home, script, "--budget", 0, env=with_key(standin), code=1)
    assert "The job's owner can raise --budget" in done.stdout and "grant set" not in done.stdout
    assert "from outside the run" in done.stderr


def test_another_programs_command_stays_as_a_jobs_fix(home):
    env = {"CLAUDE_CODE_USE_BEDROCK": "1", "AWS_REGION": "us-east-1", "AWS_PROFILE": "nobody"}
    assert "Run: aws sso login --profile nobody" in job(home, "true", env=env, code=1).stderr


def test_a_rejected_key_gets_no_advice_for_another_daemon(home, standin):
    env = with_key(standin) | {"ANTHROPIC_API_KEY": "sk-ant-api03-fake-unknown"}
    reply = job(home, CURL.replace("-sSNf", "-s"), env=env).stdout
    assert "refused this key" in reply and "authctl import" not in reply


@pytest.mark.parametrize("flags", [[], ["--budget", "1"]])
def test_the_cost_counts_a_call_that_is_still_in_flight(home, standin, flags):
    standin.script("/v1/messages", Reply.held(answer := threading.Event()))
    script = f"{CURL} >/dev/null 2>&1 & until [ -e sent ]; do sleep 0.05; done"
    words = ["run", "--standalone", *flags, "--", "sh", "-c", script]
    process = home.spawn(AUTHCTL, *words, env=with_key(standin), cwd=home.path, **PIPES)
    try:
        wait_for(lambda: standin.requests), home.write("sent", "")
        said = process.stderr.readline() + process.stderr.readline()
    finally:
        answer.set(), process.communicate()
    assert "with an estimate for 1 of its calls" in said and "cost $0.00 " not in said
    assert "left running" in said and "grant create" not in said
