"""The command with which `--clone` ends, run as it is printed."""

import re
import subprocess

import pytest

from harness.project import branches, commit, git, sandboxed

SECRET = "A=fake-secret\n"


def clone(home, project, script):
    return sandboxed(home, project, script, "--clone").stderr


def take(project, said, code=0):
    command = re.search("To take it: (.*)", said)[1]
    done = subprocess.run(command, shell=True, cwd=project, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    return done.stderr


def refused(project, said):
    """Take it, see that this changes nothing, and return the reason."""

    def state():
        files = {p: p.read_bytes() for p in project.iterdir() if p.is_file()}
        return files, git(project, "show-ref", "--head"), git(project, "status", "--short")

    before, why = state(), take(project, said, code=1)
    assert state() == before
    return why


def in_git(project):
    return git(project, "cat-file", "--batch-all-objects", "--batch-check").split()[::3]


@pytest.mark.parametrize("has_commits", [True, False])
@pytest.mark.parametrize(
    "script",
    ["git add t; git commit -qm T", "git add -A; git commit -qm T", "echo 2 >> 'my notes'"],
)
def test_the_closing_command_works_on_uncommitted_edits(home, project, script, has_commits):
    if not has_commits:
        git(project, "update-ref", "-d", "HEAD")
    for name in ("README", "my notes", ".env"):
        home.write(project / name, "mine\n")
    assert not sandboxed(home, project, "git status", "--clone").stderr and not branches(project)
    said = sandboxed(home, project, f"echo tool > t; {script}", "--clone").stderr
    home.write(project / "later", "mine\n")
    take(project, said)
    texts = [(project / name).read_text() for name in ("t", "README", ".env", "later", "my notes")]
    assert texts == ["tool\n", *["mine\n"] * 3, "mine\n" + "2\n" * (">>" in script)]
    git(project, "merge-base", "--is-ancestor", *branches(project), "HEAD")


@pytest.mark.parametrize("has_commits", [True, False])
@pytest.mark.parametrize("count", [1, 40])
def test_the_closing_command_gives_git_no_hidden_file(home, project, has_commits, count):
    if not has_commits:
        git(project, "update-ref", "-d", "HEAD")
    for name in ("*", *map(str, range(count))):
        home.write(project / name, "mine\n")
    secret = home.write(project / ".env", "A=fake-secret\n")
    said = sandboxed(home, project, "git add -A; git commit -qm T", "--clone").stderr
    take(project, said)
    assert secret.exists() and git(project, "status", "--short") == "?? .env"
    assert "fake-secret" not in git(project, "log", "--all", "--reflog", "--root", "-m", "-p")


def test_a_staged_secret_does_not_become_the_first_commit(home, project):
    git(project, "update-ref", "-d", "HEAD")
    said = clone(home, project, "echo tool >> README")
    git(project, "add", home.write(project / ".env", SECRET))
    assert "would commit '.env'" in take(project, said, code=1)


def test_the_work_of_two_clones_is_merged_in_turn(home, project):
    first, second = (clone(home, project, f"echo 1 > {name}") for name in "ab")
    take(project, first), take(project, second)
    assert git(project, "ls-files").split() == ["README", "a", "b"]
    assert "already has" in take(project, first)


@pytest.mark.parametrize("when", ["before", "after"])
def test_an_edit_that_is_set_aside_is_named(home, project, when):
    home.write(project / ("README" if when == "before" else "other"), "mine\n")
    said = clone(home, project, "echo tool >> README")
    home.write(project / "README", "mine, and more\n")
    assert "Your own 'README'" in take(project, said)
    assert "mine, and more" in git(project, "stash", "show", "-p")


def test_an_edit_comes_back_if_git_does_not_merge(home, project):
    said = clone(home, project, "echo tool >> README")
    commit(home, project, {"later": "1"})
    home.write(project / "README", "mine\n"), home.write(project / "staged", "mine\n")
    git(project, "add", "staged")
    refused(project, said)


@pytest.mark.parametrize(
    ("script", "said", "log"),
    [
        ("git commit -q --amend -m Amended", "rewrote", "Amended First"),
        ("git rebase -q side", "rewrote", "Mine Side First"),
        ("git switch -q side; git commit -q --allow-empty -m More", "another", "More Side First"),
    ],
)
def test_it_fits_what_the_tool_made_of_the_history(home, project, script, said, log):
    git(project, "switch", "-qc", "side")
    commit(home, project, {"side": "1"}, "Side")
    git(project, "switch", "-q", "main")
    commit(home, project, {"mine": "1"}, "Mine")
    words = clone(home, project, script)
    mine = home.write(project / "README", SECRET)
    assert said in words
    take(project, words)
    assert git(project, "log", "--format=%s").split() == log.split()
    assert mine.read_text() == SECRET and git(project, "hash-object", mine) not in in_git(project)


def test_a_merge_that_the_user_is_resolving_is_left_alone(home, project):
    git(project, "switch", "-qc", "side")
    commit(home, project, {"README": "theirs\n"})
    git(project, "switch", "-q", "main")
    said = clone(home, project, "echo tool >> README")
    git(project, "merge", "-q", "--no-ff", "--no-commit", "side")
    assert "Finish that first" in refused(project, said)


def test_the_user_hears_of_each_thing_of_theirs_that_gives_way(home, project):
    commit(home, project, {"precious": "1"}, "Precious")
    assert "Precious" in take(project, clone(home, project, "git reset -q --hard @~; touch new"))
    git(project, "add", home.write(project / "README", "only staged\n"))
    home.write(project / "README", git(project, "show", "HEAD:README") + "\n")
    assert "Your own 'README'" in take(project, clone(home, project, "echo tool >> README"))
    git(project, "update-ref", "-d", "HEAD")
    assert "in the commit Start" in take(project, clone(home, project, "echo more >> README"))


def test_a_commit_on_top_of_one_that_the_tool_rewrote_is_not_dropped(home, project):
    said = clone(home, project, "git commit -q --amend -m Amended")
    commit(home, project, {"later": "1"})
    assert "you have committed on top" in refused(project, said)


def test_a_commit_that_the_user_has_dropped_does_not_come_back(home, project):
    commit(home, project, {"key.txt": "oops"})
    said = clone(home, project, "echo 1 > new")
    git(project, "reset", "-q", "--hard", "HEAD~")
    assert "no longer has" in refused(project, said)


@pytest.mark.parametrize("history", ["as it was", "moved on", "rewritten"])
@pytest.mark.parametrize("name", ["out", "out/inner"])
def test_an_ignored_file_that_is_made_later_is_spared(home, project, history, name):
    commit(home, project, {".gitignore": "out\n"})
    amend = "--amend" * (history == "rewritten")
    said = clone(home, project, f"echo tool > out; git add -f out; git commit -qm T {amend}")
    if history == "moved on":
        commit(home, project, {"later": "1"})
    mine = home.write(project / name, "mine")
    assert f"would replace or delete your {name!r}" in refused(project, said)
    mine.rename(project / "away")
    take(project, said)


@pytest.mark.parametrize(
    ("script", "mine"),
    [
        ("git rm -q --cached .env; echo .env > .gitignore", "A=\n"),
        ("git rm -q --cached .env; echo .env > .gitignore", SECRET),
        ("echo B= >> .env", SECRET),
    ],
)
def test_a_tracked_file_of_secrets_is_neither_deleted_nor_stashed(home, project, script, mine):
    commit(home, project, {".env": "A=\n"})
    file = home.write(project / ".env", mine)
    said = clone(home, project, f"{script}; git add -A; git commit -qm T")
    assert "would replace or delete your '.env'" in refused(project, said)
    file.rename(away := home.path / "away")
    take(project, said)
    away.rename(file)
    assert mine != SECRET or git(project, "hash-object", file) not in in_git(project)
