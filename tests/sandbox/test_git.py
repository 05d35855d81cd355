"""Git behaves in the sandbox as it does outside."""

import random
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.home import wait_for
from harness.project import Shell, commit, git, held, repository, sandboxed

SETTINGS = (".vscode/settings.json", ".mcp.json", ".husky/pre-push", "api/.vscode/tasks.json")


def version(number):
    return dict.fromkeys(SETTINGS, f'{{"version": {number}}}\n')


def working_day(home, name, *flags):
    project = repository(home, name)
    package = {"lib/package.json": '{"name": "lib", "version": "1.0.0", "bin": {"check": "c.sh"}}'}
    package |= {"lib/c.sh": "#!/bin/sh\ngrep -q work api/code\n", "lib/.env.test": "A=1\n"}
    commit(home, project, {**version(1), **package, ".gitignore": "node_modules\n.env\n"})
    git(project, "clone", "-q", ".", team := home.path / f"{name}-team")
    home.may_hold_secrets.add(team)
    git(project, "remote", "add", "origin", team)
    commit(home, team, {**version(2), ".envrc": "use node\n", "lib/.env.test": "A=2\n"}, "Team")
    git(project, "fetch", "-q")
    home.write(project / ".env", "A=fake-secret")
    tool = Shell(home, project / "api", *flags)
    tool("git switch -qc feature; echo work > code; git add -A; git commit -qm Work")
    tool("cd ..; npm install --silent --offline --no-save --install-links ./lib; npx check")
    commit(home, team, {"team": "more"}, "Team again")
    home.write(project / ".env", "A=fake-changed")
    git(project, "config", "alias.st", "status")
    notes = home.write(project / ".idea/notes.xml", "the user's own")
    tool("""echo more >> code; git stash -q; git fetch -q; git rebase -q origin/main
    git stash pop -q; git commit -qam More; git branch -qu origin/main
    git switch -q main; git merge -q --no-ff -m Merge feature; git branch -qD feature""")
    said = tool.end()
    if "--clone" in flags:
        git(project, "merge", "-q", "--ff-only", branch := re.search(r"authctl/\w+", said)[0])
        git(project, "branch", "-qd", branch)
    else:
        assert not said
    assert notes.read_text() == "the user's own" and not held(home, project)
    return [
        git(project, *command.split()).replace(name, "")
        for command in (
            "log --graph --format=%s%T",
            "status --short",
            "branch",
            "config --local -l",
        )
    ]


def test_a_working_day_ends_the_same_outside_in_place_and_in_a_clone(home, standin):
    home.add_key(standin)
    outside = working_day(home, "day1")
    assert "Team again" in outside[0] and outside[1] == "?? .idea/"
    assert working_day(home, "day2", "--sandbox") == outside
    assert working_day(home, "day3", "--clone") == outside


def test_what_the_host_merges_meanwhile_is_left_alone_and_seen_inside(home, project):
    commit(home, project, {".mcp.json": "{}", ".husky/old": ""})
    git(project, "clone", "-q", ".", team := home.path / "team")
    tool = Shell(home, project, "--sandbox")
    for number in (1, 2):
        commit(home, team, version(number) | dict.fromkeys((".envrc", ".env.test"), "a" * number))
        git(project, "pull", "-q", team)
        wait_for(lambda n=number: tool(f"cat {' '.join(SETTINGS)}").count(str(n)) == 4)
        wait_for(lambda n=number: tool("cat .envrc .env.test") == "aa" * n)
        assert tool("git status --short") == ""
    assert tool.end() == git(project, "status", "--short") == ""


@pytest.mark.parametrize("seed", [4, 11, 18, 19])
def test_random_moves_between_branches_end_as_they_do_outside(home, project, seed):
    chance, names = random.Random(seed), (*SETTINGS, ".vscode/a/b", ".envrc", "api/.env.test", "x")
    for number in range(5):
        git(project, "switch", "-qc", f"b{number}")
        for path in (project / name for name in names if chance.random() < 0.6):
            path.unlink(missing_ok=True)
            if (kind := chance.random()) < 0.7:
                home.write(path, "a\n" * chance.randrange(4)).chmod(chance.choice([0o644, 0o755]))
            if kind < 0.1:
                path.unlink()
                path.symlink_to("nowhere")
        commit(home, project, {"README": str(number)})
    shutil.copytree(project, twin := home.path / "twin", symlinks=True)
    moves = ("switch -q b{}", "reset -q --hard b{}", "checkout -q b{} .", "stash -qu", "clean -qfd")
    steps = (chance.choice(moves).format(chance.randrange(5)) for _ in range(12))
    script = "".join(f"git status -s; git {step} 2>&1; echo $?\n" for step in steps)

    def result(flag, folder):
        done = home.run("run", flag, "--", "sh", input=script, cwd=folder)
        return done.stdout, done.stderr, git(folder, "status", "-s"), git(folder, "diff")

    assert result("--sandbox", project) == result("--no-sandbox", twin)


@pytest.mark.parametrize("folder", ["api \u2013 old \u2019\U0001f600\uff08\uff09", 'a "b" [c]*\\'])
def test_a_hidden_file_is_never_committed(home, project, folder):
    home.write(project / folder / ".env", "A=fake-secret")
    home.write(project / ".env", "A=fake-secret")
    git(project, "config", "core.excludesFile", home.write("ignored", "*.log\n"))
    script = """touch a.log new; git add -A; git add -f .env 2>&- || true
    git stash -qu; git stash pop -q --index; git commit -qm New; git clean -qfd"""
    sandboxed(home, project, script)
    assert git(project, "ls-files") == "README\nnew"
    assert (project / folder / ".env").read_text() == "A=fake-secret"


def test_init_submodules_worktrees_lfs_and_aliases(home, project):
    git(project, "lfs", "install")
    git(project, "config", "--global", "alias.ci", "commit -q")
    git(project, "config", "--global", "protocol.file.allow", "always")
    git(project, "submodule", "-q", "add", library := repository_beside(home), "sub")
    commit(home, project, {".gitattributes": "*.bin filter=lfs -text\n", **version(1)})
    git(project, "clone", "-q", ".", fresh := home.path / "fresh")
    home.write(fresh / ".claude/settings.json", "{}")
    script = """git submodule -q update --init; cat sub/file
    head -c 300000 /dev/zero > big.bin; git add big.bin; git ci -m Big
    for tree in .claude/worktrees/a inner; do
      git worktree add -q $tree; git -C $tree ci --allow-empty -m $tree
    done; git worktree remove inner
    git init -q new; git -C new ci --allow-empty -m New"""
    git(fresh, "lfs", "update")
    done = sandboxed(home, fresh, script, "--allow-read", library)
    assert (done.stdout, held(home, fresh)) == ("1", set())
    assert int(git(fresh, "cat-file", "-s", "HEAD:big.bin")) < 200
    assert git(fresh / "sub", "status", "--short") == git(fresh, "diff") == ""
    assert git(fresh / ".claude/worktrees/a", "log", "-1", "--format=%s") == ".claude/worktrees/a"
    assert git(fresh / ".claude/worktrees/a", "status", "--short") == ""
    assert git(fresh / "new", "log", "--format=%s") == "New"
    (empty := home.path / "empty").mkdir()
    assert not sandboxed(home, empty, "git init -qb x; git ci --allow-empty -m First").stderr
    assert git(empty, "log", "--format=%s") == "First"


def repository_beside(home):
    git(home.path, "init", "-q", library := home.path / "library")
    commit(home, library, {"file": "1"})
    return library


@pytest.mark.parametrize("kind", ["ssh", "openpgp"])
def test_commits_and_tags_are_signed_with_a_key_that_stays_outside(home, project, kind):
    (keys := home.path / (".ssh" if kind == "ssh" else ".gnupg")).mkdir(0o700)
    key = "user@example.com"
    make = ["gpg", "-q", "--batch", "--passphrase", "", "--quick-gen-key", key, "ed25519"]
    if kind == "ssh":
        make = ["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", key := keys / "id"]
    try:
        subprocess.run(make, check=True, capture_output=True)
        signers = home.write(
            "signers", f"* {(keys / 'id.pub').read_text()}" if kind == "ssh" else ""
        )
        settings = {"gpg.format": kind, "user.signingKey": key, "commit.gpgSign": "true"}
        for setting in (settings | {"gpg.ssh.allowedSignersFile": signers}).items():
            git(project, "config", "--global", *setting)
        script = f"""test ! -e {keys}; git commit -q --allow-empty -m Signed; git tag -sm Tag tag
        if echo anything | $(git config gpg.openpgp.program) -bsau x; then false; fi"""
        assert "only commits and tags" in sandboxed(home, project, script).stderr
        git(project, "verify-commit", "HEAD")
        git(project, "verify-tag", "tag")
    finally:
        subprocess.run(["gpgconf", "--homedir", keys, "--kill", "all"], check=True)


def test_a_remotes_token_is_hidden_and_survives_the_tools_edit(home, project, any_user):
    url = "https://me:fake-token@git.example/a.git"
    git(project, "remote", "add", "origin", url)
    script = "git config branch.main.remote origin; git remote get-url origin"
    assert sandboxed(home, project, script).stdout == "https://git.example/a.git\n"
    assert git(project, "config", "branch.main.remote") == "origin"
    assert url in home.run("run", "--", "sh", "-c", script, cwd=project, secrets=True).stdout
    sandboxed(home, project, "git remote set-url origin https://10.0.0.1/a.git")
    assert git(project, "remote", "get-url", "origin") == url
    assert held(home, project) == {".git/config"}


def test_a_later_run_starts_from_what_is_held(home, project):
    commit(home, project, {".vscode/settings.json": "1", "lefthook.yml": "1"})
    names = {".vscode/settings.json", "lefthook.yml", ".mcp.json", ".husky/pre-push"}
    script = f"mkdir .husky; echo 2 | tee {' '.join(names)}; git add -A; git commit -qm Settings"
    assert "`git commit -a` would undo" in sandboxed(home, project, script).stderr
    done = sandboxed(home, project, "echo more >> README; git commit -qam Second; git status -s")
    assert done.stdout == "" and "are waiting" in done.stderr
    assert git(project, "show", "--name-only", "--format=") == "README"
    assert held(home, project) == names and (project / "lefthook.yml").read_text() == "1"
    assert not {".husky", ".mcp.json"} & {path.name for path in project.iterdir()}
    sandboxed(home, project, "git checkout -q HEAD~2 .vscode; git commit -qm Back")
    assert held(home, project) == names - {".vscode/settings.json"}
    home.run("accept", "--yes", cwd=project)
    assert git(project, "status", "--short") == ""


def test_untracked_settings_can_be_stashed_and_cleaned(home, project):
    names = {".claude/settings.local.json", "new/.vscode/a/tasks.json", ".mcp.json"}
    files = [home.write(project / name, '{"mine": 1}') for name in names]
    away, back = 'git stash -qu; test -z "$(git status -s)"', "git stash pop -q"
    assert sandboxed(home, project, f"{away}; {back}").stderr == ""
    sandboxed(home, project, "git stash -qu -- .claude new")
    sandboxed(home, project, back)
    assert not held(home, project) and git(project, "stash", "list") == ""
    sandboxed(home, project, "git clean -qfd; mkdir .claude; rmdir .claude")
    assert held(home, project) == names and all(f.read_text() == '{"mine": 1}' for f in files)


def test_accept_keeps_the_users_later_edits(home, project):
    commit(home, project, {".husky/a": "1\n2\n3\n", ".husky/b": "1\n"})
    sandboxed(home, project, "git config alias.x status; sed -i s/1/tool/ .husky/*")
    git(project, "remote", "add", "up", url := "https://me:fake-token@git.example/a.git")
    both, clash = home.write(project / ".husky/a", "1\n2\nme\n"), project / ".husky/b"
    clash.write_text("me\n")
    assert "both changed" in home.run("accept", "--yes", cwd=project, code=1).stderr
    assert (both.read_text(), clash.read_text()) == ("tool\n2\nme\n", "me\n")
    assert [git(project, "config", key) for key in ("alias.x", "remote.up.url")] == ["status", url]
    assert held(home, project) == {".husky/b"}
    sandboxed(home, project, "git config alias.x log")
    git(project, "config", "alias.x", "diff")
    home.run("accept", "--yes", ".git", cwd=project, code=1)
    assert git(project, "config", "alias.x") == "diff"


SERVERS = '{"mcpServers": {"a": {"command": "x", "env": {"API_TOKEN": "fake-token-1"}}}}'


@pytest.mark.parametrize("name", [".mcp.json", ".claude/settings.json"])
def test_a_settings_file_is_not_committed_for_lacking_its_secrets(home, project, name):
    commit(home, project, {name: SERVERS})
    sandboxed(home, project, "echo 2 > README; git commit -qam T")
    assert git(project, "diff", "--name-only", "HEAD~", "HEAD") == "README"
    assert (project / name).read_text() == SERVERS
    sandboxed(home, project, f"echo '{{\"own\": 1}}' > {name}; git commit -qam T")
    assert "own" in git(project, "show", f"HEAD:{name}")


def test_an_edit_beside_a_secret_outlasts_the_tools_stash(home, project):
    commit(home, project, {".mcp.json": SERVERS})
    file = home.write(project / ".mcp.json", SERVERS.replace('"x"', '"mine"'))
    sandboxed(home, project, "echo 2 > README; git stash -q; git stash pop -q")
    home.run("accept", "--yes", cwd=project)
    assert "mine" in file.read_text() and "fake-token-1" in file.read_text()


def test_accept_shows_that_an_entry_with_a_secret_stays(home, project):
    file = home.write(project / ".mcp.json", SERVERS)
    sandboxed(home, project, """echo '{"mcpServers": {"b": {}}}' > .mcp.json""")
    shown = home.run("accept", "--yes", cwd=project).stdout
    assert "fake-token-1" in file.read_text() and '"b"' in file.read_text()
    assert "keeps an entry" in shown and not re.search(r'(?m)^-.*"a"', shown)


def test_git_mv_takes_files_and_folders_into_and_out_of_settings(home, project):
    files = {".vscode/a/b": "b", ".husky/pre-push": "p", "notes/x": "x", ".zed/settings.json": "{}"}
    commit(home, project, version(1) | files)
    (project / ".husky/pre-push").chmod(0o700)
    commit(home, project, {})
    shutil.copytree(project, twin := home.path / "twin")
    script = """mkdir .vscode/empty; git mv .vscode old
    git mv api/.vscode .vscode; git mv .husky/pre-push push
    git mv README .zed/README; git mv notes .cursor; git commit -qm Moved
    git status -s; git ls-files -s; stat -c %a push; ls old"""
    outside = home.run("run", "--", "sh", "-ec", script, cwd=twin).stdout
    assert sandboxed(home, project, script).stdout == outside
    assert held(home, project) == {".vscode/tasks.json", ".zed/README", ".cursor/x"}
    home.run("accept", "--yes", cwd=project)
    assert git(project, "status", "--short") == ""


def test_a_folder_is_not_moved_without_the_secrets_in_it(home, project):
    local = home.write(project / ".claude/settings.local.json", text := '{"token": "fake-token"}')
    assert "busy" in sandboxed(home, project, "mv .claude old", code=1).stderr
    assert local.read_text() == text and not (project / "old").exists()


def test_git_never_stops_half_way_at_a_hidden_file_that_the_user_has_edited(home, project):
    commit(home, project, {".env": "A=1\n", "a": "1"})
    git(project, "switch", "-qc", "other")
    commit(home, project, {".env": "A=2\n", "a": "2", "new": "2", "new.env": "A=2\n"})
    git(project, "switch", "-q", "main")
    mine = [home.write(project / name, "A=fake-secret\n") for name in (".env", "new.env")]
    script = "git merge -q other 2>&- || git checkout -q other 2>&- || git status -suno"
    outside = home.run("run", "--", "sh", "-c", script, cwd=project).stdout
    assert sandboxed(home, project, script).stdout == outside == " M .env\n"
    assert not (project / "new").exists()
    done = sandboxed(home, project, "git stash -q; git merge -q other; git status -s; cat *.env")
    assert done.stdout == "A=2\n" and "yours stayed as it was" in done.stderr
    assert git(project, "status", "-s").split() == ["M", ".env", "M", "new.env"]
    assert [path.read_text() for path in mine] == ["A=fake-secret\n"] * 2


def test_a_worktree_that_the_user_adds_meanwhile_is_not_pruned(home, project):
    git(project, "config", "extensions.worktreeConfig", "true")
    git(project, "config", "--worktree", "remote.up.url", "https://me:fake-token@git.example/a")
    tool = Shell(home, project, "--sandbox")
    trees = [home.path / name for name in ("first", "second")]  # the first makes `.git/worktrees`
    for tree in trees:
        git(project, "worktree", "add", "-q", tree)
        home.write(tree / "staged", "mine")
        git(tree, "add", "staged")
        tool(f"git worktree prune || :; git worktree remove --force {tree} || :")
        assert "fake-token" not in tool(f"cat .git/worktrees/{tree.name}/config.worktree")
    assert not tool.end() and not held(home, project)
    assert [git(tree, "status", "--short") for tree in trees] == ["A  staged"] * 2


def test_a_worktree_beside_the_project_is_named_and_lasts(home, project):
    said = sandboxed(home, project, "git worktree add -q ../x; echo 1 > ../x/new").stderr
    kept, command = re.search(r"files are in (.*)\. .*: (.*)", said).groups()
    assert Path(kept, "new").read_text() == "1\n"
    assert not sandboxed(home, project, "cd ../x; git add new; git commit -qm New").stderr
    subprocess.run(command, shell=True, check=True, cwd=project)
    git(project, "switch", "-q", "x")
    assert (project / "new").read_text() == "1\n"


def test_a_held_change_can_be_accepted_after_a_visit_to_another_branch(home, project):
    commit(home, project, version(1))
    git(project, "switch", "-qc", "other")
    commit(home, project, version(2))
    git(project, "switch", "-q", "main")
    sandboxed(home, project, f"echo 3 | tee {' '.join(SETTINGS)}; git commit -qam Settings")
    sandboxed(home, project, "git switch -q other; cat .mcp.json .vscode/*; git switch -q main")
    assert held(home, project) == set(SETTINGS)
    home.run("accept", "--yes", cwd=project)
    assert git(project, "status", "--short") == ""
