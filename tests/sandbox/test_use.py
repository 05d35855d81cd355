"""Everyday work in a sandbox."""

import os
import shutil
import signal
import subprocess

import psutil
import pytest

import authctl
from authctl.standin.messages import REPLY_TEXT
from harness.home import AUTHCTL, wait_for
from harness.project import git, held, repository, sandboxed
from harness.proxied import CURL
from harness.pty import CTRL_C, CTRL_D, CTRL_Z, Terminal

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
TOOL = """
import os, signal, sys
heard = []
signal.signal(signal.SIGINT, lambda *_: heard.append(1) or os.write(1, b"interrupted\\n"))
signal.signal(signal.SIGWINCH, lambda *_: os.write(1, b"%d wide\\n" % os.get_terminal_size()[0]))
print("terminal:", all(map(os.isatty, (0, 1, 2))), os.isatty(os.open("/dev/tty", 0)), flush=True)
for line in sys.stdin:
    if line == "suspend\\n":
        os.kill(0, signal.SIGTSTP)
    elif line == "quit\\n":
        sys.exit(40 + len(heard))
    print("awake", flush=True)
"""


@pytest.mark.parametrize("flags", [(), ("--no-network",)], ids=str)
def test_the_api_outlasts_a_restart_and_a_port_is_open_only_if_named(home, project, standin, flags):
    script = f"{CURL}; echo; read x; {CURL}; echo; curl -so /dev/null {standin.url}; echo $?"
    opened = () if flags else ("--allow-port", standin.url.rpartition(":")[2])
    command = (AUTHCTL, "run", "--sandbox", *flags, *opened, "--", "sh", "-c", script)
    job = home.spawn(*command, cwd=project, **PIPES)
    assert REPLY_TEXT in job.stdout.readline()
    pid = home.tool_pid()
    with open(f"/proc/{pid}/comm") as name:
        assert name.read() == "sh\n"
    home.stop_daemon(signal.SIGKILL)
    answer, code = job.communicate("\n", timeout=60)[0].splitlines()
    assert REPLY_TEXT in answer
    assert code == ("7" if flags else "0")


def test_it_ends_as_the_tool_does(home, project):
    assert sandboxed(home, project, "cat; exit 130", input="in", code=130).stdout == "in"
    sandboxed(home, project, "kill -PIPE $$", code=-signal.SIGPIPE)
    missing = home.run("run", "--sandbox", "--", "no-such-tool", cwd=project, code=127)
    assert "command not found in the sandbox" in missing.stderr
    assert "(sleep) ends with the sandbox" in sandboxed(home, project, "sleep 600 &").stderr
    assert sorted(os.listdir(project)) == [".git", "README"]


def test_the_terminal_works(home, project):
    home.write(project / "tool.py", TOOL)
    with Terminal(home, "bash", "--norc", "--noediting", env={"PS1": "prompt> "}) as shell:
        shell.answer("prompt> ", "cd project; authctl run --sandbox -- python -S tool.py")
        shell.expect(r"running python in a sandbox, billed to work \(default\)")
        shell.expect("terminal: True True")
        shell.type(CTRL_C)
        shell.expect("interrupted")
        terminal = f"/proc/{shell.process.pid}/fd/0"
        subprocess.run(["stty", "-F", terminal, "cols", "99"], check=True)
        shell.expect("99 wide")
        # `run` may hear of a stop only when it is over, and must not stop for it then.
        tool = home.tool_pid()
        os.kill(os.getpgid(tool), signal.SIGSTOP)
        shell.expect(r"(?s)Stopped.*prompt> ")
        os.kill(tool, signal.SIGSTOP)
        wait_for(lambda: psutil.Process(tool).status() == psutil.STATUS_STOPPED)
        shell.type("sleep 0.3; fg\r")
        shell.answer("authctl run")
        shell.expect("awake")
        for keys in (CTRL_Z, "suspend\r"):
            shell.type(keys)
            shell.answer(r"(?s)Stopped.*prompt> ", "fg")
            shell.answer("authctl run", "" if keys == CTRL_Z else "quit")
            shell.expect("awake")
        shell.answer(r"(?s)python cost \$0.00.*prompt> ", "echo code $?")
        shell.expect("code 41")
        assert shell.screen.count("Stopped") == 3
        # A shell in the sandbox takes the terminal, and the script around `run` needs it back.
        inner = "authctl run --sandbox -- env PS1=inner: bash --norc --noediting"
        shell.answer("prompt> ", f"sh -c '{inner}; read x; echo read $x'")
        shell.answer("\ninner:", "exit")
        shell.answer("env cost", "this")
        shell.expect("read this")


def test_in_a_pipeline_it_takes_the_keyboard_only_to_read_and_ctrl_c_ends_a_loop(home, project):
    run = "authctl run --sandbox -- sh -c"
    with Terminal(home, "bash", "--norc", "--noediting", env={"PS1": "prompt> "}) as shell:
        shell.answer("prompt> ", f"cd project; {run} 'echo as''ks; read x; echo got $x' | cat")
        shell.answer("asks", "this")
        shell.expect("got this")
        pager = "(head -1; read x < /dev/tty; echo pager $x; touch seen)"
        shell.answer("prompt> ", f"{run} 'echo wai''ts; until test -e seen; do :; done' | {pager}")
        shell.answer("waits", "that")
        shell.expect("pager that")
        for pipe in ("", "| cat"):
            loop = f"for n in 1 2; do {run} '(echo u''p; exec sleep 600); true' {pipe}; done"
            shell.answer("prompt> ", f'bash -c "{loop}"')
            shell.expect("\nup")
            shell.type(CTRL_C)
        shell.answer("prompt> ", f"{run} 'echo {{}} > .mcp.json'")
        shell.answer("Review them now", "y")
        shell.answer("Apply this change", "y")
        shell.expect("Applied")
    assert (project / ".mcp.json").read_text() == "{}\n"


@pytest.mark.parametrize(("way", "code"), [(CTRL_C, 3), (CTRL_D, 3), (signal.SIGTERM, -15)])
def test_the_review_can_be_left_and_the_change_stays_held(home, project, way, code):
    run = ("env", "-C", project, AUTHCTL, "run", "--sandbox", "--", "sh", "-c")
    with Terminal(home, *run, "echo {} > .mcp.json; exit 3") as terminal:
        terminal.expect("Review them now")
        (terminal.type if isinstance(way, str) else terminal.process.send_signal)(way)
        assert terminal.process.wait(30) == code
    assert held(home, project) == {".mcp.json"}


def test_commits_in_a_worktree_leave_out_hidden_files(home, project):
    home.write(project / ".env.development", "A=fake-tracked\n")
    git(project, "add", "-A")
    git(project, "commit", "-qm", "Second")
    git(project, "worktree", "add", "-q", tree := home.path / "tree")
    git(project, "worktree", "add", "-q", home.path / "other")
    home.may_hold_secrets |= {tree, home.path / "other"}
    home.write(tree / "a b/.env", "A=fake-untracked\n")
    script = f"""
    echo second > README; mkdir -p x/y; echo new > x/y/new; ln x/y/new x/linked; rm x/linked
    git add -A; git commit -qm Third; git worktree prune 2>/dev/null || true
    test ! -e {project}/README; echo kept > ~/note
    """
    sandboxed(home, tree, script)
    assert git(project, "show", "--name-only", "--format=%an", "tree").splitlines() == [
        *('A "Test" User', "", "README", "x/y/new")
    ]
    assert git(tree, "status", "--short") == '?? "a b/"'
    assert git(home.path / "other", "status", "--short") == ""
    # Its home is the tool's, for this repository.
    assert sandboxed(home, project, "cat ~/note").stdout == "kept\n"
    sandboxed(home, project, "test ! -e ~/note", "--name", "another-tool")
    sandboxed(home, repository(home, "another-project"), "test ! -e ~/note")


def test_git_leaves_its_housekeeping_to_the_host(home, project):
    """It would fail on the other worktree, whose HEAD it cannot lock."""
    git(project, "worktree", "add", "-q", home.path / "other")
    git(project, "config", "gc.autoPackLimit", "1")
    git(project, "config", "gc.autoDetach", "false")
    script = (
        "for n in 1 2 3; do echo $n > README; git commit -qam $n; git repack -q; done; git gc -q"
    )
    assert sandboxed(home, project, script).stderr == ""


def test_flags_widen_it(home, project):
    home.write("data/in", "given\n")
    home.write(project / ".env", "allowed\n")
    (home.path / "out").mkdir()
    flags = ("--allow-read", "~/data", "--allow", "../out", "--env", "MINE", "--allow-read", ".env")
    script = "cat ~/data/in .env > ~/out/copy; echo $MINE$OTHER; test ! -w ~/data -a ! -w .env"
    script += "; echo {} > .pre-commit-config.yaml"
    flags += ("--allow", home.write(project / ".pre-commit-config.yaml", ""))
    done = sandboxed(home, project, script, *flags, env={"MINE": "mine", "OTHER": "other"})
    assert (done.stdout, done.stderr) == ("mine\n", "")
    assert (home.path / "out/copy").read_text() == "given\nallowed\n"
    assert (project / ".pre-commit-config.yaml").read_text() == "{}\n"
    sandboxed(home, project, "test ! -e ~/data/in -a ! -e ~/out/copy")


def lay_out_installations(home):
    def program(path, text):
        home.write(path, text).chmod(0o755)

    def link(path, target):
        (home.path / path).parent.mkdir(parents=True, exist_ok=True)
        (home.path / path).symlink_to(target)

    def interpreter(path):
        (home.path / path).parent.mkdir(parents=True)
        shutil.copy("/bin/sh", home.path / path)

    script = '. "$(dirname "$(readlink -f "$0")")/{}"\n'
    nvm = ".nvm/versions/node/v22"
    interpreter(f"{nvm}/bin/node")
    program(f"{nvm}/lib/node_modules/a/cli", "#!/usr/bin/env node\n" + script.format("../b/part"))
    home.write(f"{nvm}/lib/node_modules/b/part", "echo nvm")
    link(f"{nvm}/bin/under-nvm", "../lib/node_modules/a/cli")
    for manager, base in (("pipx", ".pyenv/versions/3.13"), ("uv", ".local/share/uv/python/3.13")):
        venv = f".local/share/{manager}/tools/tool"
        interpreter(f"{base}/bin/python3.13")
        home.write(f"{base}/lib/os", f"echo {manager}")
        home.write(f"{venv}/pyvenv.cfg", f"home = {home.path}/{base}/bin\n")
        home.write(f"{venv}/lib/part", f". {home.path}/{base}/lib/os")
        link(f"{venv}/bin/python", home.path / base / "bin/python3.13")
        text = f"#!{home.path}/{venv}/bin/python\n" + script.format("../lib/part")
        program(f"{venv}/bin/under-{manager}", text)
        link(f".local/bin/under-{manager}", home.path / venv / f"bin/under-{manager}")
    program(".pyenv/shims/under-pyenv", f"#!/bin/sh\nexec {home.path}/.pyenv/libexec/pyenv\n")
    program(".pyenv/libexec/pyenv", "#!/bin/sh\necho pyenv\n")
    program(".local/bin/under-nothing", "#!/bin/sh\necho nothing\n")
    return [home.path / each for each in (f"{nvm}/bin", ".local/bin", ".pyenv/shims")]


def test_it_sees_the_programs_on_the_path_and_nothing_beside_them(home, project, monkeypatch):
    folders = lay_out_installations(home)
    monkeypatch.setenv("PATH", ":".join([*map(str, folders), os.environ["PATH"]]))
    beside = (".nvm/versions/node/v22/etc/npmrc", ".local/bin/other", ".local/share/other/key")
    for name in beside:
        home.write(name, "fake-beside")
    home.write(".local/bin/wrapper", "#!/bin/sh\nA=sk-ant-fake-beside-0123 claude").chmod(0o755)
    managers = ("nvm", "pipx", "uv", "pyenv", "nothing")
    script = "".join(f"under-{manager}; " for manager in managers) + "! grep -rs fake-b[e]side ~"
    assert sandboxed(home, project, script).stdout.split() == list(managers)


def test_an_authctl_that_is_installed_in_the_folder_cannot_be_changed(home, project):
    shutil.copytree(os.path.dirname(authctl.__file__), project / "src/client/authctl")
    # As uv would install one package for both, and pip another.
    ours, theirs = home.path / "ours/site-packages", project / ".venv/lib/python3/site-packages"
    for name in ("linked/__init__.py", "copied/__init__.py"):
        home.write(ours / name, "")
    home.write(theirs / "copied/__init__.py", "")
    shutil.copytree(ours / "linked", theirs / "linked", copy_function=os.link)
    script = f"test ! -w {theirs}/linked/__init__.py -a -w {theirs}/copied/__init__.py; "
    script += "test ! -w src/client/authctl/__init__.py; touch src/mine; set +e; "
    script += "touch src/client/sitecustomize.py; mv src moved; true"
    sandboxed(home, project, script, env={"PYTHONPATH": f"{project}/src/client:{ours}"})
    assert sorted(os.listdir(project / "src")) == ["client", "mine"]
    assert os.listdir(project / "src/client") == ["authctl"]
