"""A binding covers its repository's worktrees, with real git."""

import shutil
import subprocess
import time

import pytest

from authctl.errors import AuthctlError
from authctld.base.folders import deciding, project_of


def git(folder, *words):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    subprocess.run(["git", "-C", folder, *identity, *words], check=True, capture_output=True)


def binding(cwd, bound):
    """The bound folder that surely decides."""
    return next((each for each, doubted in deciding(cwd) if each in bound and not doubted), None)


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


@pytest.fixture
def payer(home, standin, top):
    """Return a function that names the profile whose key a folder gets, or gives the error."""
    names = {home.add_key(standin, name): name for name in ("default", "client")}
    home.call("profile.use", name="default")
    (top / "a/app/src").mkdir(), (top / "b/tree/src").mkdir()

    def ask(cwd):
        try:  # the extra field keeps the daemon from reusing its last reply
            return names[home.call("token", cwd=str(cwd), at=time.time())["token"]]
        except AuthctlError as error:
            return error

    return ask


@pytest.mark.parametrize("bound", ["a", "a/app", "a/app/src"])
@pytest.mark.parametrize("moved", ["the worktree", "the repository", "the repository, repaired"])
def test_a_move_does_not_make_the_default_pay_in_a_worktree(home, top, payer, bound, moved):
    home.call("profile.use", name="client", folder=str(top / bound))
    tree = top / "b/tree"
    assert payer(tree / "src") == "client"
    if moved == "the worktree":
        tree = tree.rename(top / "b/other")
    else:
        (top / "a").rename(top / "c")
    if "repaired" in moved:
        git(top / "c/app", "worktree", "repair")
    refusal = payer(tree / "src")
    assert isinstance(refusal, AuthctlError) and refusal.code == "unbound", refusal
    assert home.spawn("sh", "-c", refusal.fix).wait() == 0
    assert payer(tree / "src") == "client"


def test_a_moved_worktree_has_its_saved_flags_again_once_git_has_repaired_it(home, top, payer):
    home.run("run", "-p", "client", "--remember", "--", "sh", "-c", ":", cwd=top / "a/app")
    tree, words = (top / "b/tree").rename(top / "b/other"), ("run", "sh", "-c", "env")
    assert "`git worktree repair` mends" in home.run(*words, cwd=tree, code=1).stderr
    git(tree, "worktree", "repair")
    assert "AUTHCTL_GRANT_PROFILE=client" in home.run(*words, cwd=tree).stdout


def test_a_folder_that_is_bound_again_does_not_wait_for_those_above_it(home, top, payer):
    home.call("profile.use", name="default", folder=str(top / "a"))
    (top / "a").rename(top / "c")
    home.call("profile.use", name="client", folder=str(top / "c/app/src"))
    assert payer(top / "c/app/src") == "client"


def test_require_binding_refuses_outside_bound_folders_and_their_worktrees(home, standin, top):
    key = home.add_key(standin)
    home.call("profile.use", name="work", folder=f"{top}/a/app")
    home.configure("require_binding", True)
    assert home.run("token", cwd=top / "b/tree").stdout.strip() == key
    assert "authctl use PROFILE --here" in home.run("run", "true", cwd=top / "b", code=1).stderr
    assert home.run("token", "-p", "work", cwd=top / "b").stdout.strip() == key
