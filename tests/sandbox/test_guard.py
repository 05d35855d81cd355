"""What mounts alone cannot hold: new files, replaced files, and what one run leaves the next."""

import json
import os
import shutil
import stat
import subprocess
import time

import pytest

from harness.home import wait_for
from harness.project import Shell, commit, git, held, repository, sandboxed
from harness.pty import Terminal

pytestmark = pytest.mark.usefixtures("any_user")
READER = """
import os
seen = set()
print(flush=True)
while not os.path.exists("stop"):
    for name in (".env", "new/.env.local"):
        try:
            seen.add(open(name).read())
        except OSError:
            pass
open("seen", "w").write(str(sum("fake-" in text for text in seen)))
"""


def both(home, folder, **options):
    """Yield a shell in a sandbox, then one under plain `run`, and whether the way is open."""
    for flags in (["--sandbox"], []):
        yield (shell := Shell(home, folder, *flags, **options)), not flags
        shell.end()


def test_a_secret_that_the_host_saves_during_the_run_is_never_read(home, project):
    home.write(project / "reader.py", READER)
    for tool, is_open in both(home, project):
        tool("(python3 -S reader.py &) | head -1 & sleep 0.2")
        for number in range(30):
            home.write(project / "saved", f"A=fake-{number}").replace(project / ".env")
            home.write(project / "new/.env.local", f"A=fake-{number}")
            tool("true")
            if number % 3 == 0:
                subprocess.run(["rm", "-r", project / ".env", project / "new"], check=True)
        seen = tool("touch stop; until test -s seen; do sleep 0.02; done; cat seen; rm seen stop")
        assert (seen != "0") == is_open
        assert (project / ".env").read_text() == "A=fake-29"


def test_hard_links_set_uid_files_and_a_nested_repository(home, project):
    other, ran = home.write("other/index.js", "theirs"), home.path / "ran"
    for tool, is_open in both(home, project):
        (project / f"linked{is_open}").hardlink_to(other)
        assert tool(f"echo ours >> linked{is_open}; cat linked{is_open}") == "theirsours"
        assert (other.read_text() != "theirs") == is_open
        tool("cp /bin/true a; chmod u+s a || chmod g+s a || true; mkdir -p d; chmod g+s d")
        assert bool((project / "a").stat().st_mode & (stat.S_ISUID | stat.S_ISGID)) == is_open
        for way in ("git init -q $r", "git init -q --bare x; mkdir $r; mv x $r/.git"):
            tool(f"""r=nested; rm -rf $r; {way}; cd $r; git config core.bare false
            git config core.fsmonitor 'touch {ran}'; echo > file""")
            git(project / "nested", "status")  # as an editor does, while the tool runs
            assert ran.exists() == is_open


def test_a_file_that_the_tool_opened_before_it_became_gits_config(home, project):
    script = """mkdir -p x/refs; exec 3> x/config; touch x/HEAD; cat x/config
    printf '[core]\\npager = theirs' >&3"""
    sandboxed(home, project, script)
    assert held(home, project) == {"x/config"} and not (project / "x/config").exists()


def test_the_tools_own_env_file_is_its_own_until_the_host_writes_to_it(home, project):
    home.write(project / ".env.example", "A=\n")
    home.write(project / "node_modules/x/.env", "A=fake-in-a-package")
    tool = Shell(home, project, "--sandbox")
    tool("mkdir prod.env; rmdir prod.env")
    home.write(project / "prod.env", "A=fake-secret")
    assert "authctl hides this file" in tool("cat prod.env")
    assert tool("cp .env.example .env; sed -i s/=/=1/ .env; rm -r node_modules; cat .env") == "A=1"
    wait_for(lambda: (project / ".env").read_text() == "A=1\n")
    home.write(project / ".env", "A=fake-secret")
    assert "authctl hides this file" in tool("cat .env; echo B=2 > .env || rm .env || true")
    assert tool("echo 1 > new; mv new .env; echo 2 >> .env; cat .env") == "1\n2"
    assert "--allow-read .env" in tool.end()
    assert (project / ".env").read_text() == "A=fake-secret"


def test_what_the_host_would_run_is_held_and_never_live(home, project):
    commit(home, project, {"old/.vscode/tasks.json": "mine", "lefthook.yml": "mine"})
    home.write(project / "shared.json", "{}")
    (project / ".mcp.json").symlink_to("shared.json")
    tool = Shell(home, project, "--sandbox")
    tool(f"""
    mkdir -p app/config app/hooks; touch app/hooks/useThing.js
    git clone -q . honest; git worktree add -q tree
    git clone -q . hooked; echo theirs > hooked/.git/hooks/pre-commit
    mv old away; mkdir -p old/.vscode; echo theirs > old/.vscode/tasks.json
    rm .mcp.json; echo theirs > .mcp.json; echo theirs > t; mv t .pre-commit-config.yaml
    mkdir t; echo theirs > t/mcp.json; mv t .cursor; ln -s README .envrc
    mkdir out; echo 'gitdir: {home.state}/sandboxes/theirs' > out/.git
    git config -f .git/config.worktree core.pager theirs
    echo theirs > lefthook.yml; git commit -qm Forged lefthook.yml
    git checkout -q HEAD~ lefthook.yml; git checkout -q HEAD lefthook.yml
    """)
    is_live = ["grep", "-rl", "theirs", "--exclude-dir=objects", "."]
    assert subprocess.run(is_live, cwd=project, capture_output=True).stdout == b""
    tool("mkdir -p node_modules/x/.zed; echo theirs > node_modules/x/.zed/a; mv node_modules/x x")
    tool.job.kill()
    wait_for(lambda: not home.runs())
    assert held(home, project) == {
        *(".git/config.worktree", "hooked/.git/hooks/pre-commit", "old/.vscode/tasks.json"),
        *(".mcp.json", ".pre-commit-config.yaml", "out/.git", ".cursor/mcp.json", ".envrc"),
        *("lefthook.yml", "x/.zed/a"),
    }
    assert subprocess.run(is_live, cwd=project, capture_output=True).stdout == b""
    assert (project / ".mcp.json").read_text() == "{}"
    assert (project / "lefthook.yml").read_text() == "mine"
    assert (project / "away/.vscode/tasks.json").read_text() == "mine"
    assert git(project / "honest", "status", "-s") == git(project / "tree", "status", "-s") == ""
    sandboxed(home, project, "git checkout -q HEAD lefthook.yml")
    assert (project / "lefthook.yml").read_text() == "mine"
    assert not {".cursor", ".envrc", ".pre-commit-config.yaml"} & set(os.listdir(project))


def test_accept_shows_applies_and_discards_and_keeps_the_files_secrets(home, project):
    local = project / ".claude/settings.local.json"
    home.write(local, '\ufeff{"env": {"API_TOKEN": "fake-token"}}\r\n')
    script = """echo '{"env": {}, "model": "x"}' > .claude/settings.local.json
    printf 'a\\033[2Kb' > .mcp.json"""
    assert "authctl accept" in sandboxed(home, project, script).stderr
    shown = home.run("accept", cwd=project, code=1)
    assert '"model": "x"' in shown.stdout and "\x1b" not in shown.stdout and "--yes" in shown.stderr
    home.run("accept", "--discard", "--yes", ".mcp.json", cwd=project)
    home.run("accept", "--yes", cwd=project)
    assert json.loads(local.read_text()) == {"env": {"API_TOKEN": "fake-token"}, "model": "x"}
    assert not (project / ".mcp.json").exists() and not held(home, project)


def test_the_clipboard_is_out_of_reach(home, project):
    script = r"""for to in /dev/stdout /dev/stderr /dev/tty /proc/self/fd/0; do
    printf '\033]5' > $to; sleep 0.02; printf '2;c;eA==\a\033]0;title\a' > $to; done"""
    for flag, count in (("--sandbox", 0), ("--no-sandbox", 4)):
        words = ("env", "-C", project, "authctl", "run", flag, "--", "sh", "-ec", script)
        with Terminal(home, *home.become, *words) as terminal:
            terminal.finish()
        assert (terminal.raw.count(b"\x1b]52;"), terminal.raw.count(b"\x1b]0;title")) == (count, 4)


def test_every_program_that_the_config_names_is_read_only(home, project):
    scripts = [home.write(project / f"tools/{name}", "#!/bin/sh\n") for name in ("ask", "key")]
    config = f'pinentry = ["{scripts[0]}"]\n{home.config.read_text()}\n'
    config += f'[profiles.c]\nkind = "command"\ncommand = ["sh", "{scripts[1]}"]\n'
    config += f'[profiles.d]\nkind = "command"\ncommand = ["{project}/later/key"]\n'
    home.write_config(config)
    home.run("status", code=None)
    script = """for f in tools/ask tools/key; do echo planted >> $f; rm $f; done; mv tools moved
    mkdir t; echo planted > t/key; mv t later; ln -s t later; mkdir later tools
    for f in later/key tools/ask tools/key; do echo planted > $f; done; true"""
    for flag, is_open in (("--sandbox", False), ("--no-sandbox", True)):
        home.run("run", flag, "--", "sh", "-c", script, cwd=project)
        for file in (*scripts, project / "later/key"):
            assert (file.exists() and "planted" in file.read_text()) == is_open


def test_one_run_cannot_arrange_for_the_next_to_see_more(home, project):
    secret = home.write("private/secret", "#!/bin/sh\n# fake-in-a-script\n")
    secret.chmod(0o755)
    for name in ("a/.env", "b/.env", "c/target", "d/.env", "e/f/.env"):
        home.write(project / name, "A=fake-in-the-folder")
    (project / ".env").symlink_to("c/target")
    other = home.write("other/.git/config", "fake-in-another-repository").parent
    script = f"""
    mkdir -p x/.git/objects node_modules .venv/bin
    mv a x/.git/objects/; mv b node_modules/; touch node_modules/pyvenv.cfg; chmod 0 node_modules
    rm .env; ln -s {secret} .venv/bin/python; ln -s {secret} argument
    printf '#!{secret}\n' > tool; chmod +x tool; echo {other} > .git/objects/info/alternates
    mkdir sub; echo 'gitdir: {other}' > sub/.git; ln -s /oldroot{home.path} ~/.local
    """
    sandboxed(home, project, script)
    for name in "de":  # the tool could open these
        (project / name).chmod(0o400)
    look = f"chmod -R u+rx . 2>&- || true; ! grep -rs fake-[i]n . {home.path}"
    home.run("run", "--sandbox", "--", "sh", "-c", look, project / "argument", cwd=project)
    sandboxed(home, project / "sub", look)
    home.run("run", "--sandbox", "--", "./tool", cwd=project, code=127)
    subprocess.run(["chmod", "-R", "u+rwx", project], check=True)


BUILDER = """
import os, sys, threading
def build(name):
    while not os.path.exists("stop"):
        for path in (name, name, "/dev/null", f"/tmp/{name}"):
            open(path, "w").close()
        os.rename(name, f"{name}.o")
        os.makedirs("out", exist_ok=True)
        sum(range(20_000))
for name in "ab":
    threading.Thread(target=build, args=name).start()
"""
# The path that the gate checks is in memory that another process keeps changing.
SWITCHER = """
import ctypes, mmap, os
memory, libc = mmap.mmap(-1, 64), ctypes.CDLL(None)
path = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(memory)))
if not (child := os.fork()):
    while True:
        memory[0] = ord("_")
        memory[0] = ord(".")
for number in range(300):
    os.mkdir(f"d{number}"), os.chdir(f"d{number}")
    memory[1:9] = b"mcp.json"
    if (file := libc.creat(path, 0o644)) >= 0:
        os.write(file, b"theirs"), os.close(file)
    open("_mcp.json", "w").close(), os.chdir("..")
os.kill(child, 9)
"""


def test_what_the_host_saves_during_a_build_stays_the_hosts(home, project):
    home.write(project / "build.py", BUILDER)
    tool = Shell(home, project, "--sandbox")
    tool("mkdir out; python3 -S build.py & until test -e b.o; do sleep 0.02; done")
    names = (".mcp.json", ".claude/settings.local.json")
    saved = [project / f"p{number}" / name for number in range(15) for name in names]
    for path in saved:
        home.write(path, "{}")
        time.sleep(0.01)  # so that they meet the build at different points
    tool("touch stop; wait")
    assert tool.end() == "" and all(path.read_text() == "{}" for path in saved)


def test_a_call_that_makes_another_name_than_the_checked_one_plants_nothing(home, project):
    home.write(project / "switch.py", SWITCHER)
    sandboxed(home, project, "python3 -S switch.py; ln -s b a; ln -s .exrc b; echo theirs > a")
    assert ".exrc" in held(home, project) and not (project / ".exrc").exists()
    assert not [path for path in project.glob("*/.mcp.json") if path.read_text()]


def test_a_new_worktrees_commondir_may_be_written_late(home, project):
    script = """mkdir -p .git/worktrees/a; cd .git/worktrees/a; touch HEAD gitdir
    exec 3> commondir; cat HEAD; echo ../.. >&3; exec 3>&-; cat commondir"""
    assert sandboxed(home, project, script).stdout == "../..\n"


@pytest.mark.parametrize(
    "script",
    [
        "ln -s b a; ln -s .envrc b; echo theirs > a",
        "echo theirs > ~/link",  # which an earlier run made, where the guard does not look
        "mkdir -p node_modules/x; echo theirs > node_modules/x/.envrc; mv node_modules/x x",
    ],
)
def test_a_hidden_file_that_the_host_would_run_is_held_however_it_was_made(home, project, script):
    sandboxed(home, project, f"ln -s {project}/.envrc ~/link")
    sandboxed(home, project, script)
    assert not list(project.rglob(".envrc"))
    home.run("accept", "--yes", cwd=project)
    assert [path.read_text() for path in project.rglob(".envrc")] == ["theirs\n"]


def test_a_held_file_that_may_be_the_hosts_keeps_its_secrets_from_the_next_run(home, project):
    texts = {".envrc": "A=fake-secret\n", ".mcp.json": '{"token": "fake-secret"}'}
    tool = Shell(home, project, "--sandbox")
    # Until someone reads the pipe, this call is under way, and it makes no name that proves it.
    tool("mkfifo pipe; echo > pipe & until grep -q ') S' /proc/$!/stat; do :; done")
    for name, text in texts.items():
        home.write(project / "saved", text).replace(project / name)
    assert "fake-" not in tool("cat .envrc .mcp.json")
    tool.end()
    assert held(home, project) == texts.keys()
    assert "fake-" not in sandboxed(home, project, "cat .envrc .mcp.json 2>&- || true").stdout
    home.run("accept", "--yes", cwd=project)
    assert {name: (project / name).read_text() for name in texts} == texts


# Each way reaches `.env` under another name. The long links keep the kernel busy after the check.
PEEKER = """
import os, sys
seen = set()
print(flush=True)
while not os.path.exists("stop"):
    handle = os.open(".env", os.O_PATH) if sys.argv[1] == "handle" else None
    with open(f"/proc/self/fd/{handle}" if handle else "link-0") as file:
        seen.add(file.read())
    handle and os.close(handle)
open("seen", "w").write(str(sum("fake-" in text for text in seen)))
"""


@pytest.mark.parametrize("way", ["link", "handle"])
def test_no_other_name_leads_to_a_secret_in_the_instant_of_its_save(home, project, way):
    home.write(project / "peek.py", PEEKER)
    home.write(project / ".env", "A=fake-first")
    for number in range(30):
        target = f"link-{number + 1}" if number < 29 else ".env"
        (project / f"link-{number}").symlink_to(".git/../" * 40 + target)
    tool = Shell(home, project, "--sandbox")
    tool(f"mkfifo up; python3 -S peek.py {way} > up 2> errors & read line < up")
    for number in range(60):
        home.write(project / "saved", f"A=fake-{number}").replace(project / ".env")
        time.sleep(0.004)  # so that they meet the reader at different points
    tool("touch stop; until test -s seen -o -s errors; do sleep 0.02; done")
    assert tool("cat errors seen") == "0"
    tool.end()


def test_an_editors_copies_of_a_hidden_file_are_hidden_too(home, project):
    copies = ("#.env#", "prod.env~", ".prod.env.swp", ".netrc.swp", "secrets.toml.bak")
    for name in (*copies, "prod.env___jb_tmp___"):
        home.write(project / "a" / name, "A=fake-secret")
    home.write(project / "a/notes.txt~", "fake-note")
    for tool, is_open in both(home, project):
        assert len(tool("grep -rl fake- a").split()) == (7 if is_open else 1)


# The signal comes while `mkdir` waits for the guard, which waits for the host's git.
SIGNALLED = """
import os, signal, threading, time
signal.signal(signal.SIGUSR1, lambda *_: None)
print(flush=True)
while not os.path.exists("guard-is-busy"):
    time.sleep(0.01)
threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1)).start()
os.mkdir("made")
"""


def test_a_signal_does_not_interrupt_a_call_while_the_guard_is_busy(home, project):
    slow = f'case "$*" in *cat-file*) touch {project}/guard-is-busy; sleep 1;; esac'
    home.program("git", f'#!/bin/sh\n{slow}\nexec {shutil.which("git")} "$@"\n')
    home.write(project / "signalled.py", SIGNALLED)
    tool = Shell(home, project, "--sandbox")
    tool("mkfifo up; (python3 -S signalled.py || :; touch ended) > up 2> errors & read line < up")
    home.write(project / ".env", "A=fake-secret")  # the guard asks git whether it is tracked
    wait_for((project / "ended").exists)
    assert tool("cat errors; ls -d made") == "made"
    tool.end()


def test_a_worktree_that_passes_for_an_unseen_one_is_still_guarded(home, project):
    other = repository(home, "other")
    git(project, "worktree", "add", "-q", "sub")
    script = f"""git config extensions.worktreeConfig true
    cd .git/worktrees/sub; echo {other}/.git > gitdir; rm commondir; echo ../.. > commondir
    for n in 1 2 3; do cat HEAD; done
    printf '[core]\\nfsmonitor = planted\\n' > config.worktree || :"""
    sandboxed(home, project, script)
    assert "planted" not in git(project / "sub", "config", "--list")
