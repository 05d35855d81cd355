"""A real release, from the git history, is replaced in place by this checkout."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from authctl import __version__
from authctl.standin.messages import REPLY_TEXT
from harness.home import wait_for
from harness.isolation import ROOT
from harness.project import repository
from harness.proxied import CURL

RELEASE = "4f9d0a0"
LAST_RELEASE = "8339886"
PACKAGES = ("client/authctl", "daemon/authctld")
PHRASE = "fake-archive passphrase"


class Installation:
    """A virtual environment that borrows our libraries, with the old release in it."""

    def __init__(self, folder, release=None):
        venv.create(folder, symlinks=True)
        self.command = (folder / "bin/python", "-P", "-m", "authctl")
        (self._site,) = folder.glob("lib/python*/site-packages")
        (self._site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
        archive = subprocess.check_output(
            ["git", "-C", ROOT, "archive", release or RELEASE, *PACKAGES]
        )
        subprocess.run(
            ["tar", "-xC", self._site, "--strip-components=1"], input=archive, check=True
        )

    def upgrade(self):
        for package in PACKAGES:
            shutil.rmtree(target := self._site / Path(package).name)
            target.symlink_to(ROOT / package)

    def run(self, *words, input=""):
        done = subprocess.run([*self.command, *words], input=input, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path / "venv")


def assert_kept(old, new, where="the reply"):
    """Everything in `old` is in `new`, which may have more fields."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_kept(value, new[key], f"{where}.{key}")
    elif isinstance(old, list):
        for index, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, f"{where}[{index}]")
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old), where


def ask(home, grant):
    env = {"ANTHROPIC_BASE_URL": grant["base_url"], "ANTHROPIC_API_KEY": grant["token"]}
    return home.spawn("sh", "-c", CURL, env=env, stdout=subprocess.PIPE, text=True).communicate()[0]


def test_all_that_it_wrote_opens_whole(home, standin, installed, monkeypatch):
    # The harness sets the old daemon up with private operations, which check the release.
    monkeypatch.setattr("authctl.connection._met_own_release", True)
    home.write_config('# mine\n[aliases]\nfast = "claude-haiku-4-5"\n')
    installed.run("status")  # so that the calls below reach the old daemon
    assert home.status()["daemon"]["version"] == "0.1.0"
    key = home.add_key(standin)
    home.add_key(standin, "backup", cache_retention="long")
    home.configure("profiles", "work", "fallback", ["backup"])
    home.add_login(standin, "sso")
    moved = home.add_login(standin, "moved")
    (project := home.path / "project").mkdir()
    monkeypatch.chdir(project)
    installed.run("use", "backup", "--here")
    monkeypatch.chdir(home.path)
    limits = ("--budget", "5", "--per", "month", "--model", "claude-haiku-*", "--expires", "9h")
    grant = json.loads(installed.run("grant", "create", "editor", "--json", *limits))
    assert REPLY_TEXT in ask(home, grant)
    archive = str(home.path / "old.authctl")
    only = ("--only=work", "--only=backup", "--only=moved")
    installed.run("export", archive, *only, "--yes", input=PHRASE)

    def seen():
        return {
            "usage": [json.loads(installed.run("usage", "--json", "--by", "tool"))],
            "grants": json.loads(installed.run("grant", "list", "--json")),
            "states": {p["name"]: (p["kind"], p["state"]) for p in home.status()["profiles"]},
            "tokens": [home.call("token", profile=name)["token"] for name in ("work", "sso")],
            "default": home.call("token")["token"],
            "bound": home.call("token", cwd=str(project))["token"],
            "config": home.config.read_text(),
        }

    before = seen()
    assert before["bound"] != before["default"] == key
    assert "editor" in json.dumps(before["usage"])
    installed.run("stop")
    installed.upgrade()
    assert_kept(before, seen())
    assert home.status()["daemon"]["version"] != "0.1.0"
    assert home.status()["problems"] == []
    assert REPLY_TEXT in ask(home, grant)
    home.call("profile.refresh", profile="sso")
    assert standin.counts["refreshes"] == 1

    monkeypatch.setenv("AUTHCTL_HOME", str(home.path / "new machine"))
    installed.run("import", archive, input=PHRASE)
    assert home.call("token", profile="work")["token"] == key
    assert home.call("token", profile="moved")["token"] == moved["access_token"]
    home.call("profile.refresh", profile="moved")
    assert standin.counts["refreshes"] == 2


def test_a_job_under_the_last_releases_run_keeps_working(home, standin, tmp_path):
    installed = Installation(tmp_path / "venv", LAST_RELEASE)

    def start(name):
        script = f"while read -r line; do {CURL} || echo failed; echo; done"
        words = ("run", "--name", name, "--budget", "1", "--", "sh", "-c", script)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        assert_works(job := home.spawn(*installed.command, *words, **pipes))
        return job

    def assert_works(job):
        print(file=job.stdin, flush=True)
        assert REPLY_TEXT in job.stdout.readline()

    installed.run("add", "work", "--set", f"base_url={standin.url}", input=standin.add_key())
    home.stop_daemon()
    # Only the first has loaded the code that starts a daemon. The second will load the new one's.
    jobs = [start("first"), start("second")]
    installed.upgrade()
    for job in jobs:
        assert_works(job)
    assert "Run: authctl restart" in home.run("usage", code=1).stderr
    installed.run("restart")
    for job in jobs:
        assert_works(job)
    assert home.status()["daemon"]["version"] == __version__

    for starter in reversed(jobs):
        installed.run("stop")
        assert_works(starter)
    rows = json.loads(installed.run("usage", "--json", "--by", "tool"))["rows"]
    assert {row["tool"]: row["requests"] for row in rows} == {"first": 4, "second": 4}

    for job in jobs:
        job.stdin.close()
        assert job.wait() == 0
    wait_for(lambda: not home.call("grant.list")["grants"])


@pytest.mark.parametrize("flags", [(), ("--sandbox",)], ids=["plain", "sandbox"])
def test_a_long_run_loads_none_of_our_code_late(home, standin, flags):
    """So the next upgrade cannot give it a file from another release."""
    home.add_key(standin)
    hold = "mkdir -p .vscode; echo {} >.vscode/tasks.json"
    script = f"read -r line; {CURL}; {hold}"
    imports = home.path / "imports"
    with imports.open("w") as file:
        job = home.spawn(
            *(sys.executable, "-X", "importtime", "-m", "authctl", "run", *flags),
            *("--", "sh", "-c", script),
            cwd=repository(home),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=file,
        )
    last = "authctl.cli.commands.accept" if flags else "authctl.spawn"
    wait_for(lambda: f" {last}\n" in imports.read_text())  # a line comes as each import ends
    home.stop_daemon()
    early = len(imports.read_text())
    assert REPLY_TEXT.encode() in job.communicate(b"\n", timeout=60)[0]
    assert not re.findall(r"\| +(authctl\S*)", imports.read_text()[early:])
