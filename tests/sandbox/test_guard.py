"""What mounts alone cannot hold: new files, replaced files, and what one run leaves the next."""

import contextlib
import os
import select
import subprocess

import psutil
import pytest

from harness.home import AUTHCTL, wait_for
from harness.project import OTHER_USER, git, sandboxed

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


@pytest.fixture(autouse=True, params=[(), OTHER_USER], ids=["this user", "the other kind"])
def user(request, home):
    """Modes do not bind root, and root has files that others lack, so both are tried."""
    home.become = request.param


def shell(home, folder):
    job = home.spawn(*home.become, AUTHCTL, "run", "--sandbox", "--", "sh", cwd=folder, **PIPES)

    def ask(command):
        job.stdin.write(f'echo "$({command})"\n')
        job.stdin.flush()
        return job.stdout.readline().strip()

    assert ask("echo up") == "up"
    return job, ask


@contextlib.contextmanager
def guard_paused(home, job):
    """As on a busy machine."""
    (guard,) = [process for process in home.runs() if process.pid != job.pid]
    guard.suspend()
    try:
        wait_for(lambda: guard.status() == psutil.STATUS_STOPPED)
        yield
    finally:
        guard.resume()


def test_a_file_that_the_host_saves_as_the_tool_ends_is_kept(home, project):
    home.write(project / ".mise.toml", "")
    job, _ = shell(home, project)
    first_process = os.pidfd_open(psutil.Process(home.tool_pid()).ppid())
    with guard_paused(home, job), open(first_process, "rb") as ended:
        home.write(project / "saved", "mine").replace(project / ".mise.toml")
        job.stdin.close()
        select.select([ended], [], [])
    job.wait()
    assert (project / ".mise.toml").read_text() == "mine"


def test_a_new_file_is_not_taken_for_an_old_one_whose_number_was_free(home, project):
    """ext4 gives a deleted file's inode number to the next file."""
    for name in (".env", "mise.toml"):
        home.write(project / name, "A=fake-before")
    numbers = {name: (project / name).stat().st_ino for name in (".env", "mise.toml")}
    job, ask = shell(home, project)
    with guard_paused(home, job):
        for name, new_name in ((".env", ".env"), ("mise.toml", "lefthook.yml")):
            (project / name).unlink()
            tries = [home.write(project / f"{name}-{n}", "A=fake-after") for n in range(200)]
            twin = min(tries, key=lambda file: file.stat().st_ino != numbers[name])
            twin.replace(project / new_name)
    wait_for(lambda: ask("wc -c < .env") == "0")
    job.communicate()
    assert (project / "lefthook.yml.from-sandbox").exists()


def test_a_file_that_the_host_replaces_is_covered_again(home, project):
    home.write(project / ".env", "A=fake-before")
    home.write(project / ".mise.toml", "")
    job, ask = shell(home, project)
    home.write(project / "saved", "A=fake-after").replace(project / ".env")
    git(project, "config", "core.editor", "vi")
    home.write(project / "saved", "mine").replace(project / ".mise.toml")
    (project / ".vscode").rmdir()  # as `git clean` would
    ask("mkdir /tmp/v; touch /tmp/v/tasks.json; cp -r /tmp/v .vscode")
    wait_for(lambda: ask("wc -c < .env") == "0")
    wait_for(lambda: ask("test -w .git/config || echo shut") == "shut")
    job.communicate()
    assert (project / ".env").read_text() == "A=fake-after"
    assert git(project, "config", "core.editor") == "vi"
    assert (project / ".mise.toml").read_text() == "mine"
    assert not (project / ".vscode/tasks.json").exists()


def test_placeholders_stay_until_the_last_run_ends_even_by_sigkill(home, project):
    (first, _), (second, ask) = shell(home, project), shell(home, project)
    first.communicate()
    assert ask("test -d .vscode -a ! -w .vscode -a ! -w .git/commondir && echo shut") == "shut"
    assert git(project, "status", "--short") == ""
    ask("mkdir -p a/.vscode; touch a/.vscode/tasks.json")
    second.kill()
    wait_for(lambda: sorted(os.listdir(project)) == [".git", "README", "a"])
    assert os.listdir(project / "a") == [".vscode.from-sandbox"]
    wait_for(lambda: not (project / ".git/commondir").exists())


def test_what_the_host_would_run_is_set_aside(home, project):
    home.write(project / "old/.vscode/tasks.json", "mine")
    home.write(project / "shared.json", "{}")
    (project / ".mcp.json").symlink_to("shared.json")
    ran = home.path / "ran"
    script = f"""
    mkdir -p app/objects app/refs app/config app/hooks; touch app/hooks/useThing.js
    git clone -q . honest; git worktree add -q tree
    for name in nested hidden; do
      git clone -q . $name; git -C $name config core.fsmonitor "touch {ran}"; git add $name
    done
    git clone -q . hooked; echo > hooked/.git/hooks/pre-commit
    mv old away; mkdir -p old/.vscode; echo theirs > old/.vscode/tasks.json
    rm .mcp.json; echo theirs > .mcp.json; echo theirs > .pre-commit-config.yaml
    chmod 500 nested/.git; touch hidden/authctld.lock; chmod 100 hidden
    mkdir out; echo 'gitdir: {home.state}/sandboxes/anything' > out/.git
    git config -f .git/config.worktree core.pager evil
    git init -q common; echo ../../app > common/.git/commondir
    """
    said = sandboxed(home, project, script).stderr
    (project / "hidden").chmod(0o700)
    git(project, "status")
    assert not ran.exists()
    aside = {str(p.relative_to(project).with_suffix("")) for p in project.rglob("*.from-sandbox")}
    assert aside == {
        ".git/config.worktree",
        *("nested/.git/config", "hidden/.git/config", "hooked/.git/hooks", "old/.vscode"),
        *(".mcp.json", ".pre-commit-config.yaml", "out/.git", "common/.git/commondir"),
    }
    assert all(f"{project}/{name} " in said for name in aside)
    assert (project / ".mcp.json").read_text() == "{}"
    assert (project / "away/.vscode/tasks.json").read_text() == "mine"


def test_a_worktree_keeps_its_copies_of_the_projects_settings(home, project):
    for name in (".vscode/tasks.json", ".pre-commit-config.yaml"):
        home.write(project / name, "ours")
    git(project, "add", "-A")
    git(project, "commit", "-qm", "Second")
    script = """for name in same edited added linked; do git worktree add -q $name; done
    echo -n evil > edited/.vscode/tasks.json; touch -r .vscode/tasks.json edited/.vscode/tasks.json
    touch added/.vscode/launch.json
    echo -n ours > ours; ln -sf ../../ours linked/.vscode/tasks.json
    """
    sandboxed(home, project, script)
    aside = {str(p.relative_to(project).with_suffix("")) for p in project.rglob("*.from-sandbox")}
    assert aside == {"edited/.vscode", "added/.vscode", "linked/.vscode"}


def test_one_run_cannot_arrange_for_the_next_to_see_more(home, project):
    secret = home.program("secret", "#!/bin/sh\n# fake-in-a-script\n")
    for name in ("a/.env", "b/.env", "c/target", "d/.env", "e/f/.env"):
        home.write(project / name, "A=fake-in-the-folder")
    (project / ".env").symlink_to("c/target")
    other = home.write("other/.git/config", "fake-in-another-repository").parent
    script = f"""
    mkdir -p x/.git/objects node_modules .venv/bin
    mv a x/.git/objects/; mv b node_modules/; touch node_modules/pyvenv.cfg; chmod 0 node_modules
    rm .env; ln -s {secret} .venv/bin/python; ln -s /bin/sh fine
    printf '#!{secret}\n' > tool; chmod +x tool
    mkdir sub; echo 'gitdir: {other}' > sub/.git; ln -s /oldroot{home.path} ~/.local
    """
    sandboxed(home, project, script)
    for name in "de":  # the tool could open these
        (project / name).chmod(0o400)
    look = f"chmod -R u+rx . 2>&- || true; ! grep -rs fake-[i]n . {home.path}"
    sandboxed(home, project, look)
    sandboxed(home, project / "sub", look)
    home.run("run", "--sandbox", "--", "./tool", cwd=project, code=127)
    subprocess.run(["chmod", "-R", "u+rwx", project], check=True)
