"""A binding covers its repository's worktrees, with real git."""

import shutil
import subprocess

import pytest

from authctld.base.folders import binding, project_of


def git(folder, *words):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    subprocess.run(["git", "-C", folder, *identity, *words], check=True, capture_output=True)


@pytest.fixture
def top(tmp_path):
    """a/app is a repository, and b/tree is a worktree of it."""
    (tmp_path / "a/app").mkdir(parents=True)
    git(tmp_path / "a/app", "init")
    git(tmp_path / "a/app", "commit", "--allow-empty", "-m", "first")
    git(tmp_path / "a/app", "worktree", "add", tmp_path / "b/tree")
    return tmp_path


@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        (["a/app"], "a/app"),
        (["a", "b"], "a"),
        (["a/app", "a/app/src"], "a/app/src"),
        (["a/app", "b/tree"], "b/tree"),
        (["a/app", ""], "a/app"),
        (["", "b"], "b"),
        (["c"], None),
    ],
)
def test_which_binding_decides_in_a_worktree(top, bound, expected):
    found = binding(f"{top}/b/tree/src", {str(top / each) for each in bound})
    assert found == (expected and str(top / expected))


def test_the_project_is_the_repository_or_else_the_folder(top):
    assert project_of(f"{top}/b/tree/src") == project_of(f"{top}/a/app/x") == f"{top}/a/app"
    assert project_of(f"{top}/b") == f"{top}/b"


def test_a_submodule_is_one_project_with_its_parent_in_every_worktree(top):
    git(top, "clone", "a/app", "lib")
    for parent in ("a/app", "b/tree"):
        git(top / parent, "-c", "protocol.file.allow=always", "submodule", "add", top / "lib")
    git(top / "a/app/lib", "worktree", "add", top / "lib-tree")
    folders = ("a/app/lib", "b/tree/lib", "lib-tree")
    assert {project_of(f"{top}/{folder}") for folder in folders} == {f"{top}/a/app"}


@pytest.mark.parametrize("trick", ["copy", "link", "own entry", "junk"])
def test_a_download_cannot_claim_to_be_a_worktree(top, trick):
    (download := top / "download").mkdir()
    if trick == "copy":
        shutil.copy(top / "b/tree/.git", download)
    elif trick == "link":
        (download / ".git").symlink_to(top / "b/tree/.git")
    elif trick == "junk":
        (download / ".git").write_bytes(b"gitdir: \0\xff")
    else:
        (entry := download / "x/worktrees/w").mkdir(parents=True)
        (entry / "gitdir").write_text(f"{download}/.git\n")
        (entry / "commondir").write_text(f"{top}/a/app/.git\n")
        (download / ".git").write_text(f"gitdir: {entry}\n")
    assert binding(str(download), {f"{top}/a/app"}) is None
    assert project_of(str(download)) == str(download)


def test_require_binding_refuses_outside_bound_folders_and_their_worktrees(home, standin, top):
    key = home.add_key(standin)
    home.call("profile.use", name="work", folder=f"{top}/a/app")
    home.configure("require_binding", True)
    assert home.run("token", cwd=top / "b/tree").stdout.strip() == key
    assert "authctl use PROFILE --here" in home.run("run", "true", cwd=top / "b", code=1).stderr
    assert home.run("token", "-p", "work", cwd=top / "b").stdout.strip() == key
