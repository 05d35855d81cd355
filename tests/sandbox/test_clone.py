"""`--clone`: the user's folder is never touched, and the work comes back as a branch."""

import contextlib
import os
import signal
from pathlib import Path

import psutil
import pytest

from harness.home import wait_for
from harness.project import Shell, branches, commit, git, sandboxed


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    kept = ("objects", "refs", "logs")
    return {p: p.read_bytes() for p in files if not set(kept) & set(p.relative_to(folder).parts)}


def test_it_has_the_uncommitted_work_and_no_secret_and_runs_nothing_outside(
    home, project, any_user
):
    commit(
        home,
        project,
        {".gitignore": "build\n.claude\nnode_modules\n", "gone": "", "a/.env.test": "A=1"},
    )
    git(project, "remote", "add", "origin", "https://me:fake-token-1@git.example/a.git")
    for name in ("README", "staged", "a/new", "build/out"):
        home.write(project / name, "mine\n")
    git(project, "add", "staged")
    (project / "gone").unlink()
    for name in (".env", "a/.env.test", "linked.txt", "node_modules/x/.env"):
        home.write(project / name, "A=fake-secret")
    (project / ".env.local").symlink_to("linked.txt")
    settings = '{"env": {"API_TOKEN": "fake-token-2"}, "permissions": {"deny": ["WebFetch"]}}'
    home.write(project / ".claude/settings.local.json", settings)
    before, ran = snapshot(project), home.path / "ran"
    script = f"""test "$PWD" = {project}/a; cd ..; git status --short; test ! -e .env -a ! -e build
    grep -q WebFetch .claude/settings.local.json; if grep -rs fake-[ts] . ~; then false; fi
    mkdir -p node_modules/x; touch node_modules/x/.env; rm node_modules/x/.env
    git commit -qm Staged; echo theirs > README; mkdir .vscode; echo x > .vscode/tasks.json
    git config core.fsmonitor 'touch {ran} #'; git config filter.x.clean 'touch {ran}; cat'
    echo '* filter=x' > .git/info/attributes"""
    done = sandboxed(home, project / "a", script, "--clone")
    assert done.stdout == " M README\n D gone\nA  staged\n?? .env.local\n?? a/new\n"
    (branch,) = branches(project)
    assert branch in done.stderr
    assert git(project, "log", "--format=%s", f"main..{branch}") == "Uncommitted work\nStaged"
    assert git(project, "diff", "--no-renames", "--name-status", "main", branch).split() == [
        *("A", ".vscode/tasks.json", "M", "README", "A", "staged"),
    ]
    assert snapshot(project) == before and not ran.exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_several_run_at_once_and_their_work_outlasts_a_signal(home, project, number):
    shells = {name: Shell(home, project, "--clone") for name in ("one", "two")}
    for name, shell in shells.items():
        shell(f"echo {name} > README; git commit -qam {name}; touch left-{name} .git/index.lock")
    for shell in shells.values():
        shell.job.send_signal(number)
    wait_for(lambda: len(branches(project)) == 2)
    trees = {git(project, "ls-tree", "--name-only", each) for each in branches(project)}
    assert trees == {"README\nleft-one", "README\nleft-two"}
    wait_for(lambda: not os.listdir(home.state / "sandboxes/runs"))


def test_other_branches_a_stash_submodules_and_large_files_come_back(home, project):
    git(project, "lfs", "install")
    git(project, "init", "-q", inner := project / "sub")
    commit(home, inner, {"file": "1"})
    commit(home, project, {".gitattributes": "*.bin filter=lfs -text\n", "old.bin": "old"})
    script = """rm old.bin; git checkout -q old.bin; test "$(cat old.bin)" = old
    git switch -qc side; echo 1 > side; git add side; git commit -qm Side; git switch -q main
    echo 2 > README; git stash -q; echo 2 > sub/file; echo new > new.bin"""
    sandboxed(home, project, script, "--clone")
    main, side, stash = branches(project)
    assert (side, stash) == (f"{main}-side", f"{main}-stash")
    assert git(inner, "show", f"{main}:file") == "2"
    assert git(project, "rev-parse", f"{main}:sub") == git(inner, "rev-parse", main)
    git(project, "switch", "-q", main)
    assert (project / "new.bin").read_text() == "new\n"


def test_an_allowed_folder_inside_the_project_is_the_real_one(home, project):
    commit(home, project, {".gitignore": "data\n"})
    home.write(project / "data/.env", "A=fake-secret")
    sandboxed(home, project, "cp data/.env data/out", "--clone", "--allow", "data")
    assert "authctl hides" in (project / "data/out").read_text() and not branches(project)


def test_no_work_no_repository_and_work_that_cannot_come_back(home, project):
    assert not sandboxed(home, project, "true", "--clone").stderr and not branches(project)
    (plain := home.path / "plain").mkdir()
    assert "git init" in sandboxed(home, plain, "touch ran", "--clone", code=1).stderr
    git(plain, "init", "-q")
    sandboxed(home, plain, "touch first", "--clone")
    assert git(plain, "ls-tree", "--name-only", *branches(plain)) == "first"
    for script in ("echo broken > .git/HEAD", "rm -rf .git"):
        said = sandboxed(home, project, f"echo kept > work; {script}", "--clone", code=1).stderr
        with open(f"{said.split()[-1]}/work") as file:
            assert file.read() == "kept\n"


@pytest.mark.parametrize("ignored", ["", ".claude\n"])
def test_worktrees_new_repositories_tags_stashes_and_detached_commits(home, project, ignored):
    commit(home, project, {".gitignore": ignored})
    script = """git worktree add -q .claude/worktrees/x -b x; echo 1 > .claude/worktrees/x/new
    git worktree add -q --detach ../beside; echo 2 > ../beside/new
    git switch -q --detach; echo 3 > new; git add new; git commit -qm Lost; git switch -q main
    git tag v1; git tag -am Note v2; for n in 4 5; do echo $n > README; git stash -q; done
    git init -q 'new pkg'; cd 'new pkg'; echo 6 > f; git add f; git commit -qm Inner; echo 7 > g
    git init -q deep; echo 8 > deep/h"""
    said = sandboxed(home, project, script, "--clone").stderr
    main = branches(project)[0]
    files = ("-x:new", "-beside:new", "-detached:new", "-stash-2:README", "-stash:README")
    files += ("-new-pkg~:f", ":new pkg/g", ":new pkg/deep/h")
    assert [git(project, "show", main + each) for each in files] == list("12345678")
    assert git(project, "tag").split() == [f"{main}-v1", f"{main}-v2"]
    assert "160000" not in git(project, "ls-tree", "-r", main) and "kept" not in said


def test_the_clone_is_kept_for_what_no_branch_can_hold_but_not_for_a_cache(home, project):
    commit(home, project, {".gitignore": "out\nnode_modules\n"})
    assert not sandboxed(
        home, project, "mkdir node_modules; touch node_modules/a", "--clone"
    ).stderr
    kept = sandboxed(home, project, "echo result > out", "--clone").stderr.split()[-1]
    wait_for(lambda: not os.listdir(home.state / "sandboxes/runs"))
    assert git(kept, "status", "--short", "--ignored") == "!! out"
    script = """git init -q /tmp/a; for n in 1 2; do git -C /tmp/a commit -qm $n --allow-empty; done
    git clone -q --depth 1 file:///tmp/a part; echo 1 | tee new > part/new"""
    kept = sandboxed(home, project, script, "--clone", code=1).stderr.split()[-1]
    assert os.path.exists(f"{kept}/part/new")
    assert git(project, "show", f"{branches(project)[0]}:new") == "1"


def test_a_local_remote_makes_no_open_wait_for_the_gate(home, project):
    git(project, "init", "-q", "--bare", origin := home.path / "origin.git")
    script = "grep Seccomp_filters /proc/self/status"
    without = sandboxed(home, project, script, "--clone").stdout
    git(project, "remote", "add", "origin", origin)
    assert sandboxed(home, project, f"git fetch -q; {script}", "--clone").stdout == without


def test_a_tracked_hidden_file_is_there_as_git_has_it(home, project):
    commit(home, project, {".env.test": "A=1\n", "b.env": "B=1\n"})
    home.write(project / "b.env", "B=fake-secret\n")
    done = sandboxed(home, project, "cat .env.test b.env; echo A=2 > .env.test", "--clone")
    assert done.stdout == "A=1\nB=1\n" and "kept" not in done.stderr
    assert git(project, "diff", "--name-only", "main", *branches(project)) == ".env.test"


def test_a_kept_clone_is_named_until_its_files_are_safe_in_the_project(home, project):
    commit(home, project, {".gitignore": "out*\n"})
    script = "echo 1 > out1; echo 2 > out2"
    kept = Path(sandboxed(home, project, script, "--clone").stderr.split()[-1])

    def is_named():
        is_said = str(kept) in sandboxed(home, project, "true", "--clone").stderr
        assert is_said == kept.exists()
        return is_said

    (kept / "out1").rename(project / "out1")
    (project / "out2").symlink_to(kept / "out2")
    assert is_named()
    (project / "out2").unlink()
    home.write(project / "out2", "another\n")
    assert is_named()
    home.write(project / "out2", "2\n")
    notes = home.write(kept / "notes", "the user has gone on here")
    assert is_named()
    notes.unlink()
    assert not is_named() and not os.listdir(kept.parent)


def test_a_clone_whose_guard_was_killed_is_kept_and_named(home, project):
    tool = Shell(home, project, "--clone")
    tool("echo work > new")
    assert not sandboxed(home, project, "true", "--clone").stderr  # it is still in use
    for process in [*psutil.Process(tool.job.pid).children(recursive=True)][::-1]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.suspend()  # as in a power cut, none gets to tidy up after another
    for process in (*psutil.Process(tool.job.pid).children(recursive=True), tool.job):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    wait_for(lambda: not home.runs())
    kept = sandboxed(home, project, "true", "--clone").stderr.split()[-1]
    assert Path(kept, "new").read_text() == "work\n"


@pytest.mark.parametrize("then", ["true", "git add -A; git commit -qm T"])
def test_merging_the_branch_replaces_no_ignored_file(home, project, then):
    commit(home, project, {".gitignore": ".env\n*.db\nbuild\n"})
    mine = [home.write(project / name, "mine") for name in (".env", "a.db", "d/b.db", "c.db")]
    home.write(project / "build/old", "mine")
    script = "rm .gitignore; mkdir c.db build; echo tool | tee .env a.db d c.db/x build/new"
    said = sandboxed(home, project, f"{script}; {then}", "--clone").stderr
    git(project, "merge", "-q", *branches(project))
    assert [file.read_text() for file in mine] == ["mine"] * 4
    assert git(project, "ls-files").split() == ["README", "build/new"]
    assert "leaves out '.env', 'a.db', 'c.db/x' and 1 more" in said
    assert Path(said.split()[-1], ".env").read_text() == "tool\n"


@pytest.mark.parametrize("more", ["true", "echo tool > new"])
def test_the_user_hears_that_the_tool_undid_uncommitted_work(home, project, more):
    for name in ("README", "scratch", "notes"):
        home.write(project / name, "mine\n")
    said = sandboxed(home, project, f"git checkout -q README; rm scratch; {more}", "--clone").stderr
    assert git(project, "status", "--short") == "M README\n?? notes\n?? scratch"
    assert "undid your uncommitted changes to 'README', 'scratch'" in said.replace(" and ", ", ")
