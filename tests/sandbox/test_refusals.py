"""It fails closed: where there can be no sandbox, the tool does not run."""

import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.doctor import tools
from authctl.errors import AuthctlError
from authctl.sandbox import bubblewrap, policy, secrets, variables, view
from harness.home import AUTHCTL
from harness.project import sandboxed

KEY = "sk-ant-api03-fake-0123456789"


def plan(**given):
    made = policy.Plan(policy.Request(["sh"], **given), print)
    os.close(made.changes.descriptor)
    made.finish()
    return made


def test_without_a_working_bubblewrap(home, project):
    def refusal(**env):
        words = ("run", "--sandbox", "--", "/bin/touch", "ran")
        said = home.run(*words, cwd=project, env=env, code=1).stderr
        assert "container" in said and sorted(os.listdir(project)) == [".git", "README", "bin"]
        return said

    # One that a tool could have written does not count.
    home.write(project / "bin/bwrap", "#!/bin/sh\n/bin/touch ran\n").chmod(0o755)
    assert "apt install bubblewrap" in refusal(PATH=f"{project}/bin:bin")
    assert [finding.level for finding in tools.sandbox()] == ["ok"]
    home.program(
        "bwrap", "#!/bin/sh\necho 'bwrap: setting up uid map: Permission denied' >&2; false"
    )
    assert "AppArmor" in refusal()
    assert [finding.level for finding in tools.sandbox()] == ["skip"]
    home.write_config(home.config.read_text() + "[tools.claude]\nsandbox = true\n")
    assert [finding.level for finding in tools.sandbox()] == ["warn"]
    home.program("bwrap", "#!/bin/sh\n")
    refusal()


def test_with_user_namespaces_really_used_up(home, project):
    script = 'echo 0 > /proc/sys/user/max_user_namespaces; exec "$@"'  # of this namespace alone
    command = ["unshare", "--map-root-user", "sh", "-ec", script, "sh", AUTHCTL, "run", "--sandbox"]
    done = subprocess.run([*command, "touch", "ran"], cwd=project, capture_output=True, text=True)
    assert "restricts user namespaces" in done.stderr
    assert (done.returncode, (project / "ran").exists()) == (1, False)


def test_wrong_use(home, project):
    assert "whole home folder" in sandboxed(home, home.path, "touch ran", code=1).stderr
    for flags in ("--no-sandbox --no-network", "--no-sandbox --allow .", "--sandbox --clone"):
        assert "Leave " in home.run("run", *flags.split(), "touch", "ran", code=2).stderr
    assert "only a name" in sandboxed(home, project, "true", "--env", "A=fake-value", code=2).stderr
    assert not (home.path / "ran").exists()


@pytest.mark.parametrize("flag", ["--no-network", "--publish=3000", "--allow-port=9", "--allow=."])
def test_each_of_its_flags_turns_the_sandbox_on(home, project, flag):
    home.run("run", flag, "sh", "-c", f"test ! -e {home.write('outside', '')}", cwd=project)


def test_a_typed_mode_beats_a_remembered_one(home, project):
    sandboxed(home, project, "true", "--clone", "--remember")
    sandboxed(home, project, "touch in-place")
    home.run("run", "sh", "-c", "touch in-clone", cwd=project)
    assert [path.name for path in project.glob("in-*")] == ["in-place"]


def test_on_macos(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(AuthctlError, match="needs Linux.*container"):
        bubblewrap.check_system()


@pytest.fixture
def folder(home, monkeypatch):
    for name in (".claude/.credentials.json", ".ssh/id", "keys/work", "project/x", home.config):
        home.write(name, "")
    home.write(home.state / "proxy/x", "")
    (home.path / "project/link").symlink_to(home.state)
    monkeypatch.chdir(home.path / "project")
    return home.path / "project"


@pytest.mark.parametrize("flag", ["allow", "allow_read"])
def test_paths_that_no_flag_opens(home, folder, flag):
    paths = "~ / .. ~/.config ~/.local/state ~/.local/state/authctl/proxy link link/ /proc /dev"
    for path in (*paths.split(), str(home.config), "~/.claude", "~/keys/work", "missing"):
        with pytest.raises(AuthctlError, match="would expose|no such file"):
            plan(profile_files=[f"{home.path}/keys/work"], **{flag: [path]})


def test_an_allowed_path_that_a_tool_has_turned_into_a_link(home, folder):
    (folder / "data").symlink_to(home.path / ".ssh")
    with pytest.raises(AuthctlError, match="follows a link"):
        plan(allow=[f"{folder}/data"])


def test_folders_that_cannot_be_worked_in(home, folder, monkeypatch):
    code = os.path.dirname(policy.__file__)
    (public := home.path / "tmp").mkdir()
    public.chmod(0o1777)  # as /tmp is
    for path in (
        public,
        "/",
        "/etc",
        home.path.parent,
        home.state,
        home.path / ".ssh",
        code,
        sys.prefix,
    ):
        monkeypatch.chdir(path)
        with pytest.raises(AuthctlError, match="would expose|its own code"):
            plan()
    monkeypatch.chdir(folder)
    with pytest.raises(AuthctlError, match="own code"):
        plan(allow=[code])
    monkeypatch.setenv("AUTHCTL_HOME", f"{folder}/state")
    with pytest.raises(AuthctlError, match="authctl's state"):
        plan()


def test_system_files_that_only_their_owner_may_read_are_hidden(home, folder, monkeypatch):
    etc = home.path / "etc"
    home.write(etc / "ssh/host_key", "key").chmod(0o600)
    home.write(etc / "private/key", "key").parent.chmod(0o710)
    home.write(etc / "profile.d/ours.sh", f"export ANTHROPIC_API_KEY={KEY}")
    home.write(etc / "profile.d/plain.sh", "umask 022")
    monkeypatch.setattr(policy, "_TOOLCHAINS", str(etc))
    monkeypatch.setattr(policy, "_SYSTEM_SETTINGS", [str(etc)])
    rules = plan().view.rules
    hidden = {os.path.relpath(p, etc) for p, how in rules.items() if how is view.Access.HIDDEN}
    assert hidden == {"ssh/host_key", "private", "profile.d/ours.sh"}


@pytest.mark.parametrize("name", ["ANTHROPIC_API_KEY", "AUTHCTL_SOCKET", "COPY", "IN_CONFIG"])
def test_variables_that_no_flag_passes(name):
    with pytest.raises(AuthctlError, match=f"--env {name}"):
        variables.inherited({"COPY": KEY}, [name], ["IN_CONFIG"], print)


@pytest.mark.parametrize("scheme", ["https://", "socks5://"])
def test_a_proxys_password_is_passed_only_by_name(scheme):
    shell, said = {"HTTPS_PROXY": f"{scheme}user:fake-p@ss/word@proxy.test:3128"}, []
    kept = variables.inherited(shell, [], [], said.append)
    assert kept["HTTPS_PROXY"] == f"{scheme}proxy.test:3128"
    assert shell.items() < variables.inherited(shell, list(shell), [], said.append).items()
    assert len(said) == 1 and "--env HTTPS_PROXY" in said[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"A={KEY}".encode("utf-16"), True),
        (b'\xef\xbb\xbf{"ANTHROPIC_AUTH_TOKEN" : "fake-0123456789"}\r\n', True),
        (b"anthropic-api-key: fake-0123456789", True),
        (b"//registry.test/:_authToken=fake-0123456789", True),
        (b"ANTHROPIC_API_KEY=sk-ant-your-key-here\nAWS_SECRET_ACCESS_KEY=\nPORT=12345678", False),
        (b'{"ANTHROPIC_API_KEY": "${ANTHROPIC_API_KEY}"}', False),
    ],
)
def test_which_settings_hold_a_key(tmp_path, text, expected):
    (tmp_path / "file").write_bytes(text)
    assert secrets.holds_key(f"{tmp_path}/file") == expected


def test_paths_resolve_as_the_kernel_resolves_them(tmp_path):
    (tmp_path / "a/b").mkdir(parents=True)
    for name, target in {
        "up": "..",
        "deep": "a/b",
        "a/abs": tmp_path,
        "a/b/far": "../../up",
    }.items():
        (tmp_path / name).symlink_to(target)

    @given(st.lists(st.sampled_from(["a", "b", "up", "deep", "abs", "far", "..", ".", "", "none"])))
    def check(names):
        real, links = view.resolve(path := "/".join([str(tmp_path), *names]))
        assert real == os.path.realpath(path)
        assert all(os.readlink(link) == target for link, target in links.items())

    check()
