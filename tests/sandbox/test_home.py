"""The user's own settings, programs and paths are there, without their secrets."""

import json
import os
import re
import socket
import subprocess
import sys

import pytest

from harness.home import wait_for
from harness.project import Shell, git, held, repository, sandboxed

NPMRC = (
    "registry=https://npm.example/\n//npm.example/:_authToken=fake-npm-token\nignore-scripts=true\n"
)


@pytest.fixture
def settings(home, project):
    hook = home.write("scripts/hook.sh", "echo hooked")
    hooks = {"Stop": [{"command": f"sh {hook} ~/scripts/token"}]}
    claude = {"model": "opus", "env": {"GH_TOKEN": "fake-gh-token"}, "hooks": hooks}
    home.write(".claude/settings.json", json.dumps(claude | {"apiKeyHelper": "~/scripts/key.sh"}))
    server = {"command": "x", "env": {"API_KEY": "fake-mcp-key"}, "headers": {"X": "fake-header"}}
    state = {"mcpServers": {"a": server}, "projects": {"/other": {"note": "fake-other"}}}
    home.write(".claude.json", json.dumps(state | {"primaryApiKey": "sk-ant-fake-0123456789"}))
    home.write(".claude/skills/a/SKILL.md", "a skill")
    home.write(".npmrc", NPMRC)
    home.write(".config/pip/pip.conf", "[global]\nindex-url = https://me:fake-pip@pip.example/\n")
    for name in ("scripts/token", "scripts/key.sh", ".claude/skills/a/.env"):
        home.write(name, "fake-raw-token")
    git(project, "config", "--global", "url.https://fake-git-token@a.example/.insteadOf", "a:")
    git(project, "config", "--global", "http.extraHeader", "Authorization: Basic fake-basic")


def test_they_are_there_without_secrets_and_the_tool_cannot_change_them(
    home, project, settings, any_user
):
    script = """if grep -rs fake-[a-z] ~; then false; fi
    npm config get registry ignore-scripts; python3 -m pip config get global.index-url
    sh ~/scripts/hook.sh; cat ~/.claude/skills/a/SKILL.md; test ! -w ~/.claude/skills
    echo planted | tee -a ~/.npmrc ~/.bashrc > ~/.claude/settings.json"""
    done = sandboxed(home, project, script)
    assert done.stdout.split("\n") == [
        *("registry=https://npm.example/", "ignore-scripts=true", "https://pip.example/"),
        *("hooked", "a skill"),
    ]
    assert f"--allow-read {home.path}/.npmrc" in done.stderr
    assert (home.path / ".npmrc").read_text() == NPMRC and not (home.path / ".bashrc").exists()
    assert "planted" not in (home.path / ".claude/settings.json").read_text()
    sandboxed(home, project, "grep -q fake-npm ~/.npmrc", "--allow-read", "~/.npmrc")
    script = "test ! -e ~/.claude -a ! -e ~/.npmrc; git config user.email"
    assert sandboxed(home, project, script, "--fresh-home").stdout == "user@example.com\n"


def test_the_tools_choice_lasts_and_the_hosts_changes_arrive(home, project, settings):
    sandboxed(home, project, "sed -i s/opus/haiku/ ~/.claude/settings.json")
    tool = Shell(home, project, "--sandbox")
    path = home.path / ".claude/settings.json"
    home.write("saved", json.dumps(json.loads(path.read_text()) | {"theme": "dark"})).replace(path)
    git(project, "config", "--global", "alias.hi", "!echo hi")
    wait_for(lambda: tool("git hi 2>&- || true") == "hi")
    now = json.loads(tool("cat ~/.claude/settings.json"))
    assert (now["model"], now["theme"]) == ("haiku", "dark")
    tool.end()


def test_arguments_and_allowed_paths_appear_whatever_the_home_holds(home, project):
    given, folder = home.write("notes/task", "task\n"), home.write("data/in", "in\n").parent
    home.write("data/.env", "A=fake-secret")
    key = home.write(".ssh/id", "fake-key")
    sandboxed(home, project, "echo mine > ~/data; ln -s /tmp ~/notes")
    script = 'cat "$0" "${1#*=}/in"; test ! -w "$0" -a ! -e "$2"; ! grep -r fake- ~/data'
    words = ("sh", "-ec", script, given, f"--from={folder}", key, home.path / "out")
    done = home.run("run", "--sandbox", "--", *words, cwd=project)
    assert done.stdout == "task\nin\n"
    assert f"does not show {key}" in done.stderr and "cannot make" in done.stderr


def test_an_activated_environment_takes_installs_but_shadows_no_program(home, project):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", project / ".venv"], check=True)
    shell = {"PATH": f"{project}/.venv/bin:/usr/bin:/bin", "VIRTUAL_ENV": f"{project}/.venv"}
    script = "cd .venv/bin; python -c 'import ssl'; echo > new-tool; cp new-tool git"
    script += "; cat /proc/self/stat; exec 3< .; cat /dev/fd/3/git"  # names of programs too
    sandboxed(home, project, script, env=shell)
    assert (project / ".venv/bin/new-tool").exists() and not (project / ".venv/bin/git").exists()
    assert held(home, project) == {".venv/bin/git"}


def test_remembered_flags_let_an_agents_socket_in(home, project):
    agent = home.spawn("ssh-agent", "-Da", path := home.path / "agent.sock", stdout=subprocess.PIPE)
    agent.stdout.readline()
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(str(path))
    shell, script = {"SSH_AUTH_SOCK": str(path)}, "ssh-add -l || echo $?"
    assert sandboxed(home, project, script, env=shell).stdout == "2\n"
    sandboxed(home, project, "true", "--allow", path, "--remember")
    done = home.run(
        "run", "--", "sh", "-c", f"test ! -e {home.config} && {script}", cwd=project, env=shell
    )
    assert done.stdout == "The agent has no identities.\n1\n"
    assert git(project, "status", "--short") == ""


@pytest.mark.parametrize("mode", [(), ("--clone",)])
def test_folders_that_package_managers_install_from(home, project, mode):
    names = ("one", "two b", "three", "four c", "five")
    for name in (*names, "cache", ".ssh"):
        home.write(f"{name}/a-1.whl", "wheel")
    home.write("one/.env", "A=fake-secret")
    pip = (
        f"find-links = {home.path}/one\r\n  file://{home.path}/two%20b ~/.ssh\ncache-dir = ~/cache"
    )
    home.write(".config/pip/pip.conf", f"[global]\n{pip}\n")
    home.write(".config/uv/uv.toml", f'find-links = [\n  "{home.path}/four c",\n]\n')
    env = {"PIP_FIND_LINKS": f"{home.path}/three", "GOPROXY": f"off,file://{home.path}/five"}
    script = "cd; ls */*.whl; test ! -w one -a ! -e .ssh/a-1.whl; ! grep -s fake- one/.env"
    done = sandboxed(home, project, script, *mode, env=env)
    assert done.stdout.splitlines() == [f"{name}/a-1.whl" for name in sorted(names)]
    assert f"does not show {home.path}/.ssh" in done.stderr


@pytest.mark.parametrize("mode", [(), ("--clone",)])
def test_a_project_under_a_folder_on_the_path_stays_writable(home, project, mode):
    project = repository(home, "tools/deep/project")
    home.write("tools/mine", "#!/bin/sh\necho ran").chmod(0o755)
    home.write("tools/other/.env", "A=fake-secret")
    env = {"PATH": f"{home.path}/tools:{os.environ['PATH']}"}
    script = "mine > made; git add made; git commit -qm Made; ! grep -rs fake- ~/tools"
    sandboxed(home, project, script, *mode, env=env)
    assert git(project, "log", "-1", "--format=%s", "--all", "--grep=Made") == "Made"
    assert (project / "made").exists() == (not mode)


@pytest.mark.parametrize(
    ("variable", "name"),
    [
        ("UV_CONFIG_FILE", ".config/uv/uv.toml"),
        ("PIP_CONFIG_FILE", ".config/pip/pip.conf"),
        ("NPM_CONFIG_USERCONFIG", ".npmrc"),
    ],
)
def test_a_settings_file_that_a_variable_moves(home, project, variable, name):
    env = {variable: str(home.write("moved", text := 'index-url = "https://moved.example/"\n'))}
    assert sandboxed(home, project, f"cat ~/{name}", env=env).stdout == text


def test_claude_code_keeps_its_servers_its_memory_and_its_finished_welcome(home, project):
    state = {"hasCompletedOnboarding": True, "mcpServers": {"a": {"command": "x"}}}
    home.write(".claude.json", json.dumps(state))
    memory = f".claude/projects/{re.sub('[^a-zA-Z0-9]', '-', str(project))}/memory/MEMORY.md"
    home.write(memory, "noted\n")
    noted, text = sandboxed(home, project, f"cat ~/{memory} ~/.claude.json").stdout.split("\n", 1)
    assert noted == "noted" and state.items() <= json.loads(text).items()


@pytest.mark.parametrize("flags", [(), ("--fresh-home",)], ids=str)
def test_a_filter_from_the_users_git_config_applies(home, project, flags):
    """Git LFS is one, but its package may set it up for the whole system."""
    git(project, "config", "--global", "filter.short.clean", "wc -c")
    script = "echo 'big filter=short' > .gitattributes; printf 12345 > big; git add big"
    sandboxed(home, project, script, *flags)
    assert git(project, "show", ":big") == "5"
