"""What a sandboxed tool reaches, in a made-up internet, beside what it reaches outside."""

import os
import subprocess
import sys
import zipfile

import pytest

from harness.home import AUTHCTL, wait_for
from harness.isolation import UNPACKED
from harness.project import OTHER_USER, git
from harness.proxied import CURL
from sandbox.network.world import OWN, PRIVATE, PUBLIC, Runs
from test_ssh_recipe import AS_ROOT

PROXY = "http://ada:fake-proxy-password@{}:3128"
TALK = """
import socket, sys
def talk(data):
    sock = socket.create_connection(("public.test", 22))
    assert sock.recv(8) == b"welcome\\n"
    sock.sendall(data)
    sock.shutdown(socket.SHUT_WR)
    return sock
print(talk(bytes(5_000_000)).recv(99))
print({sock.recv(99) for sock in [talk(b"ab") for _ in range(100)]})
for attempt in (lambda: talk(b"break").recv(1), lambda: socket.gethostbyname("unknown.test")):
    try:
        print(attempt())
    except OSError as error:
        print(repr(error))
talk(bytes(2_000_001))
"""
SELF = """
import contextlib, socket
port = (server := socket.create_server(("", 0))).getsockname()[1]
for name in ("rebound.test", "localhost", socket.gethostname()):
    socket.create_connection((name, port))
    with contextlib.suppress(socket.gaierror):
        socket.getaddrinfo(name, port, socket.AF_INET6)
"""


@pytest.fixture
def runs(home, project):
    return Runs(home, project)


@pytest.fixture(params=["as we are", "as the other kind of user"])
def either(home, project, request):
    home.become = OTHER_USER if "other" in request.param else ()
    return Runs(home, project)


def test_by_default_public_hosts_are_open_and_the_rest_is_closed_until_it_is_named(either):
    public = ["https://public.test", "http://other.test", f"http://{PUBLIC}"]
    closed = ["http://localhost:5432", "http://db.corp", "http://listed.corp", f"http://{PRIVATE}"]
    closed += ["http://rebound.test:5432", "http://machine.test", f"http://{OWN}"]
    assert either.reached("", *public, *closed) == public + closed
    assert either.reached("--sandbox", *public, *closed) == public
    assert {("allow", "public.test:443"), ("refuse", "db.corp:80")} <= either.log()
    flags = either.last.stderr.partition("To allow that, add: ")[2].splitlines()[0]
    assert either.reached(f"--sandbox {flags}", *public, *closed) == public + closed
    assert "refused" not in either.last.stderr
    assert either.reached("--clone", *public, *closed) == public


def test_with_a_list_no_other_host_is_reached_or_even_looked_up(either):
    listed = [
        "https://public.test",
        "http://public.test",
        "https://a.public.test",
        "http://db.corp",
    ]
    others = ["https://other.test", f"http://{PUBLIC}", "other.test=http://public.test"]
    others += ["https://db.corp", "http://rebound.test:5432"]
    assert either.reached("", *others) == others
    either.world.seen()
    entries = ("public.test", "*.public.test", "db.corp:80", "rebound.test")
    flags = "--sandbox " + " ".join(f"--allow-host {entry}" for entry in entries)
    assert either.reached(flags, *listed, *others) == listed
    assert "--allow-host other.test " in either.last.stderr
    assert "@public" not in either.last.stderr
    shared = "curl -sf --connect-to other.test:443:public.test:443 https://other.test/hello"
    assert "refused other.test." in either.run(flags, *shared.split(), code=35).stderr
    assert not [line for line in either.world.seen() if "other.test" in line]
    assert either.run("", *shared.split()).stdout == "hello\n"


def test_a_name_that_changes_its_address_is_checked_again(either):
    assert either.reached("--sandbox --allow-host rebinding.test", "http://rebinding.test") == []
    assert "refused rebinding.test:80" in either.last.stderr
    assert either.reached("", "http://rebinding.test") == ["http://rebinding.test"]


def test_with_no_network_only_the_api_and_named_ports_are_left(either):
    urls = ["http://localhost:5432", "https://public.test", f"http://{PUBLIC}"]
    assert either.reached("", *urls) == urls
    either.world.seen()
    assert either.reached("--sandbox --no-network --allow-port 5432", *urls) == urls[:1]
    assert "add: --network --allow-host public.test" in either.last.stderr
    assert either.world.seen() == ["http localhost:5432/hello"]
    done = either.run(
        "--sandbox --no-network", "sh", "-c", f'getent hosts "$ANTHROPIC_API_KEY.test"; {CURL}'
    )
    assert "refused authctl-grant-...\n" in done.stderr
    assert ("refuse", "authctl-grant-...") in either.log()


def test_any_protocol_behaves_as_it_does_outside(runs):
    outputs = []
    for flags in ("", "--sandbox", "--sandbox --allow-host public.test"):
        outputs.append(runs.run(flags, sys.executable, "-c", TALK).stdout)
        wait_for(lambda: "got 2000001" in runs.world.seen())  # sent just before the tool ended
    assert outputs == 3 * outputs[:1]
    assert "ConnectionResetError" in outputs[0] and "gaierror" in outputs[0]
    srv = "import dns.resolver; print(dns.resolver.resolve('_db._tcp.public.test', 'SRV')[0])"
    assert runs.run("--sandbox", sys.executable, "-c", srv).stdout == "0 0 27017 a.public.test.\n"


def test_this_machines_names_lead_to_the_tools_own_server(runs):
    assert runs.run("--allow-host rebound.test", sys.executable, "-c", SELF).stderr == ""


@pytest.mark.parametrize("proxy", ["proxy.corp", "127.0.0.1"])
def test_a_companys_proxy_works_without_showing_its_password_and_is_no_way_round(either, proxy):
    either.env |= dict.fromkeys(("https_proxy", "http_proxy"), PROXY.format(proxy))
    public = ["https://inner.test", "http://inner.test", "https://public.test"]
    closed = ["https://db.corp", "http://db.corp", "http://127.0.0.1:5432"]
    assert either.reached("", *public, *closed) == public + closed
    either.world.seen()
    assert either.reached("--sandbox", *public, *closed) == public
    assert either.reached("--sandbox --allow-host public.test", *public, *closed) == public[2:]
    asked = [line.split()[1] for line in either.world.seen() if line.startswith("proxy")]
    assert asked == ["inner.test:443", "inner.test:80", "public.test:443", "public.test:443"]
    assert proxy in either.run("--sandbox", "env").stdout  # `run` fails the test if a secret shows


def test_the_users_own_index_and_git_remote_are_open(runs, home, project):
    git(project, "clone", "-q", "--bare", ".", runs.world.www / "repo.git")
    git(runs.world.www / "repo.git", "update-server-info")
    git(project, "remote", "add", "origin", "https://git.corp/repo.git")
    assert "origin/main" in runs.run("--sandbox", "git", "fetch").stderr
    home.write(".npmrc", "registry=https://index.corp/npm/\n")
    runs.env["PIP_INDEX_URL"] = "http://localhost:5432/simple"
    (project / ".npmrc").write_text("registry=https://db.corp/\n")
    own = ["https://index.corp", "http://localhost:5432"]
    assert runs.reached("--sandbox", *own, "http://index.corp", "https://db.corp") == own
    assert runs.reached("--sandbox --allow-host @npm", *own, "https://git.corp") == []


def test_a_published_port_appears_on_the_hosts_loopback(either, home):
    serve = [sys.executable, "-m", "http.server", "--bind", "127.0.0.1"]
    both = ["sh", "-c", '"$@" 8001 & "$@" 8000', "sh", *serve]
    run = [*home.become, AUTHCTL, "run", "--sandbox", "--publish", "8000", "--", *both]
    tool = home.spawn(*run, stderr=subprocess.DEVNULL)

    def get(address):
        curl = [*home.become, "curl", "-s", f"http://{address}/README"]
        return subprocess.run(curl, capture_output=True, text=True).stdout

    assert wait_for(lambda: get("localhost:8000")) == "first\n"
    assert get("localhost:8001") == get(f"{OWN}:8000") == ""
    done = either.run("--sandbox --publish 8000", "touch", "ran", code=1)
    assert "--publish 8000: cannot listen on that port (Address already in use)" in done.stderr
    assert not (either.project / "ran").exists()
    tool.terminate()
    wait_for(lambda: not home.runs())


def test_pip_installs_from_the_companys_index_and_through_its_proxy(runs, home, project):
    (folder := runs.world.www / "simple/tiny").mkdir(parents=True)
    with zipfile.ZipFile(folder / "tiny-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("tiny.py", "")
        wheel.writestr("tiny-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1")
        wheel.writestr("tiny-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("tiny-1.dist-info/RECORD", "")
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "tiny", "-t"]
    home.write(".config/pip/pip.conf", "[global]\nindex-url = https://index.corp/simple\n")
    runs.run("--sandbox", *pip, "a")
    runs.env |= {"https_proxy": PROXY.format("proxy.corp")}
    runs.run("--allow-host inner.test", *pip, "b", "-i", "https://inner.test/simple")
    assert (project / "a/tiny.py").exists() and (project / "b/tiny.py").exists()


def test_git_works_over_ssh(runs, home, project):
    subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", key := project / "id"])
    # Since OpenSSH 9.8, sshd is several programs.
    parts = {"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"}
    lines = [f"{each} {path}" for each, name in parts.items() for path in UNPACKED.rglob(name)]
    lines += [f"HostKey {key}", f"AuthorizedKeysFile {key}.pub", f"PidFile {project}/pid"]
    lines += ["Port 2222", "StrictModes no", "PermitUserRC no", f"SetEnv HOME={home.path}"]
    sshd = ["sh", "-c", 'exec "$(command -v sshd)" -Def "$0"', home.write("sshd", "\n".join(lines))]
    as_root = ["unshare", "--mount", "sh", "-ec", AS_ROOT, "sh"] * (os.geteuid() == 0)
    home.spawn(*home.become, *as_root, *sshd, stderr=subprocess.DEVNULL)
    wait_for((project / "pid").exists)
    ssh = "ssh -F none -i id -o UserKnownHostsFile=/dev/null -o StrictHostKeyChecking=no"
    listing = ["git", "-c", f"core.sshCommand={ssh}", "ls-remote"]
    for flags, host, code in (
        ("", "git.corp", 0),
        ("--sandbox", "git.corp", 128),
        ("--sandbox", "public.test", 0),
        ("--allow-host git.corp:2222", "git.corp", 0),
    ):
        done = runs.run(flags, *listing, f"ssh://{host}:2222{project}", code=code)
        assert ("refs/heads/main" in done.stdout) == (code == 0)


@pytest.mark.parametrize("flags", ["--allow-host a.test:0", "--sandbox --allow-port http"])
def test_a_bad_host_or_port_is_refused_before_the_tool_starts(home, project, flags):
    done = home.run("run", *flags.split(), "--", "touch", "ran", cwd=project, code=None)
    assert done.returncode and "65535" in done.stderr and not (project / "ran").exists()
