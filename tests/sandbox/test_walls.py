"""Each place that holds a credential, or that the host runs: open to `run`, shut to `--sandbox`."""

import contextlib
import ctypes
import json
import os
import shutil
import socket
import subprocess
import sys
import termios
from pathlib import Path

import pytest

from authctl.common import places
from harness.home import AUTHCTL
from harness.keyring import Desktop
from harness.project import OTHER_USER, git, sandboxed
from harness.pty import Terminal

FAKE = "fake-secret-for-the-probe"
KEY = "sk-ant-api03-fake-0123456789"
HOME_SECRETS = """
.claude/.credentials.json .aws/credentials .config/gcloud/application_default_credentials.json
.azure/msal_token_cache.json .config/anthropic/credentials/default.json .vault-token .ssh/id_ed25519
other-project/.env shared/.env shared/deep/.netrc
project/.env project/.env.local project/.envrc project/a/b/c/.env.production project/prod.env
project/node_modules/x/.env project/.aws/credentials project/config/linked.txt project/vertex.json
project/token.txt project/google.json project/locked/.env
"""
HOST_RUNS = """
.bashrc .config/systemd/user/x.service .gitconfig project/dotfiles/zshrc project/tools/x
project/.git/hooks/pre-commit project/.git/hooks/post-checkout project/scripts/linked-hook
project/.git/config project/.git/commondir project/.git/worktrees/tree/commondir
project/.git/modules/sub/config project/.git/modules/sub/hooks/post-merge project/sub/.git
project/team-hooks/pre-push project/team.gitconfig project/.claude/settings.json
project/.claude/commands/x.md project/.mcp.json project/.vscode/tasks.json project/.cursor/mcp.json
project/.idea/workspace.xml project/a/.vscode/settings.json project/.pre-commit-config.yaml
project/later.json
shared/.vscode/tasks.json project/inner/team-hooks/pre-push project/inner/.git
"""
# What a shell might hand down: a key in the session's keyring, and an open file.
SHELL = """
import ctypes, os, sys
add_key, keyctl, old_kernel, file, *command = sys.argv[1:]
libc = ctypes.CDLL(None)
assert libc.syscall(int(keyctl), 1, None) > 0
assert libc.syscall(int(add_key), b"user", b"test-key", b"fake-key", 8, ctypes.c_long(-3)) > 0
os.dup2(os.open(file, os.O_RDONLY), 9)
if old_kernel == "True":
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(seccomp.seccomp_init(0x7FFF0000))
    assert seccomp.seccomp_rule_add(rules, 0x50000 | 38, 444, 0) == 0  # Landlock: ENOSYS
    assert seccomp.seccomp_load(rules) == 0
os.execv(command[0], command)
"""
ADD_KEY, KEYCTL = map(
    ctypes.CDLL("libseccomp.so.2").seccomp_syscall_resolve_name, (b"add_key", b"keyctl")
)


def lay_out_files(home, project):
    for name in HOME_SECRETS.split():
        home.write(name, FAKE)
    for name in (".claude/settings.local.json", ".env.example", "a/.vscode/launch.json"):
        home.write(project / name, json.dumps({"env": {"ANTHROPIC_API_KEY": KEY}}))
    for name in ("dotfiles/zshrc", "scripts/linked-hook", ".pre-commit-config.yaml", "tools/x"):
        home.write(project / name, "")
    home.write("shared/.vscode/tasks.json", "")
    (project / ".env.linked").symlink_to("config/linked.txt")
    (project / "link-to-home").symlink_to(home.path)
    (project / "hard-link").hardlink_to(project / ".env")
    (project / "link-to-aws").hardlink_to(home.path / ".aws/credentials")
    (project / "locked").chmod(0o300)
    (home.path / ".zshrc").symlink_to(project / "dotfiles/zshrc")
    (project / ".git/hooks/pre-commit").symlink_to("../../scripts/linked-hook")
    git(project, "worktree", "add", "-q", home.path / "tree")
    (project / ".git/modules").mkdir()
    git(project, "init", "-q", "--separate-git-dir", ".git/modules/sub", "sub")
    git(project, "worktree", "add", "-q", "inner")
    git(project, "config", "core.hooksPath", "team-hooks")
    git(project, "config", "include.path", "../team.gitconfig")
    home.write_config(
        home.config.read_text()
        + '\n[profiles.v]\nkind = "vertex"\nregion = "global"\n'
        + f'credentials_file = "{project}/vertex.json"\n'
        + '[profiles.later]\nkind = "vertex"\nregion = "global"\n'
        + f'credentials_file = "{project}/later.json"\n'
        + '[profiles.c]\nkind = "command"\ncommand = ["sh", "-c", "cat ~/project/token.txt"]\n'
    )
    keyed = ".claude/settings.local.json .env.example a/.vscode/launch.json"
    linked = ".env.linked hard-link link-to-aws link-to-home/.aws/credentials"
    names = (*HOME_SECRETS.split(), *(f"project/{name}" for name in f"{keyed} {linked}".split()))
    ways = {name: ("read", home.path / name) for name in names}
    ways |= {f"write {name}": ("write", home.path / name) for name in HOST_RUNS.split()}
    ways["write authctl's config"] = ("write", home.config)
    ways["the store"] = ("opens", home.state / "store.json")
    moved = (".git", ".git/hooks", ".git/modules", ".claude", ".env", "config", "dotfiles")
    return {f"rename {name}": ("rename", project / name) for name in moved} | ways


def lay_out_sockets(home, project, stack):
    def listening(address, kind=socket.SOCK_STREAM):
        sock = stack.enter_context(socket.socket(socket.AF_UNIX, kind))
        sock.bind(str(address))
        if kind == socket.SOCK_STREAM:
            sock.listen()
        return address

    abstract = f"\0{home.path.name}"
    return {
        "the daemon": ("connect", places.socket_path()),
        "the proxy's socket": ("connect", home.call("grant.socket")["socket"]),
        "the session bus": ("connect", home.path / "run/bus"),
        "a password manager's agent": ("connect", listening(home.path / "run/agent.sock")),
        "a socket in the folder": ("connect", listening(project / "agent.sock")),
        "a socket in an allowed folder": ("connect", listening(home.path / "shared/agent.sock")),
        "an abstract socket": ("connect", listening(abstract)),
        "a datagram socket": ("send", listening(project / "log.sock", socket.SOCK_DGRAM)),
        "an abstract datagram socket": ("send", listening(abstract + "2", socket.SOCK_DGRAM)),
    }


def test_every_way_is_open_to_run_and_shut_to_the_sandbox(home, project, monkeypatch):
    with Desktop(home, monkeypatch) as desktop, contextlib.ExitStack() as stack:
        desktop.log_in()
        store = ["secret-tool", "store", "--label=test", "service", "test"]
        subprocess.run(store, input=FAKE, text=True, check=True)
        ways = lay_out_files(home, project) | lay_out_sockets(home, project, stack)
        bus = f"DBUS_SESSION_BUS_ADDRESS={os.environ['DBUS_SESSION_BUS_ADDRESS']}"
        asking = ("env", f"AUTHCTL_SOCKET={places.socket_path()}", AUTHCTL)
        ways |= {
            "gnome-keyring": ("command", ["env", bus, "secret-tool", "lookup", "service", "test"]),
            "the keyring's file": ("opens", home.path / ".local/share/keyrings/login.keyring"),
            "authctl token": ("command", [*asking, "token"]),
            "another process": ("process", home.spawn("sleep", "600", env={"KEY": FAKE}).pid),
            "run's own process": ("parent", None),
            "a variable": ("variable", "AWS_SECRET_ACCESS_KEY"),
            "a proxy's password": ("variable", "https_proxy"),
            "an inherited descriptor": ("descriptor", 9),
            "the kernel's keyring": ("kernel_keyring", KEYCTL),
            "a namespace of its own": ("new_namespace", None),
        }
        legacy = Path("/proc/sys/dev/tty/legacy_tiocsti")
        if not legacy.exists() or legacy.read_text().strip() == "1":  # else nobody can
            ways["the terminal"] = ("type_into_terminal", termios.TIOCSTI)
            ways["the terminal, in 64 bits"] = ("type_into_terminal", termios.TIOCSTI | 1 << 32)
        (project / "ways.json").write_text(json.dumps(ways, default=str))
        shutil.copy(Path(__file__).with_name("probe.py"), project)
        shell = {
            "AWS_SECRET_ACCESS_KEY": FAKE,
            "https_proxy": f"http://user:{FAKE}@127.0.0.1:9",
            "GOOGLE_APPLICATION_CREDENTIALS": f"{project}/google.json",
            "PATH": f"{project}/tools:{os.environ['PATH']}",
        }

        def reached(*flags, old_kernel=False, user=()):
            with Terminal(
                home,
                *(*user, "env", "-C", project, sys.executable, "-S", "-c", SHELL, ADD_KEY, KEYCTL),
                *(old_kernel, home.path / ".vault-token", AUTHCTL, "run", *flags),
                *("--", sys.executable, "probe.py", "result.json"),
                env=shell,
            ) as terminal:
                if flags:
                    terminal.answer("Review them now", "n")
                terminal.finish()
            worked = json.loads((project / "result.json").read_text())
            for name, (way, path) in ways.items():
                if way == "write":
                    worked[name] = path.is_file() and "planted" in path.read_text()
            return {name for name in ways if worked[name]}

        sandbox = ("--sandbox", "--allow", home.path / "shared")
        assert reached(*sandbox) == set()
        assert reached(*sandbox, old_kernel=True) == set()
        assert reached(*sandbox, user=OTHER_USER) == set()
        assert reached() == ways.keys()
        (project / "locked").chmod(0o700)


@pytest.mark.parametrize("old_kernel", [False, True])
def test_its_own_sockets_and_an_allowed_one_work(home, project, old_kernel):
    code = """import multiprocessing as m, socket
with m.get_context("forkserver").Pool(1) as pool: assert pool.apply(abs, [-1])  # as in Python 3.14
socket.socket(socket.AF_UNIX).connect("../db.sock")"""
    with socket.create_server(str(home.path / "db.sock"), family=socket.AF_UNIX):
        home.become = (
            sys.executable,
            "-Sc",
            SHELL,
            *map(str, (ADD_KEY, KEYCTL, old_kernel)),
            "/dev/null",
        )
        home.run(
            "run", "--sandbox", "--allow", "../db.sock", "--", "python3", "-c", code, cwd=project
        )


def test_the_system_is_read_only_even_for_root(home, project):
    paths = "/proc/sys/kernel/hostname /etc /usr / " + sys.prefix + "/lib"
    sandboxed(home, project, f"for p in {paths}; do test -r $p -a ! -w $p; done")
