"""What a sandboxed tool reaches, in a made-up internet, beside what it reaches outside."""

import json
import subprocess
import sys

import pytest

from harness.home import AUTHCTL, wait_for
from harness.project import OTHER_USER, git
from harness.proxied import CURL
from sandbox.network.world import OWN, PRIVATE, PUBLIC, World

PROXY = "http://ada:fake-proxy-password@{}:3128"
# Prints each URL that answers. A word such as HOST=URL sends another Host header.
TRY = """for each; do
    url=${each#*=}; host=${each%=*}; [ "$host" = "$each" ] && host=
    curl -sf -m 20 ${host:+-H "Host: $host"} -o /dev/null "$url/hello" && echo "$each"
done; true"""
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


class Runs:
    def __init__(self, home, project):
        self.home, self.project, self.world = home, project, World(home)
        (project / "ca.pem").write_bytes(self.world.ca.read_bytes())
        names = ("CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE")
        self.env = dict.fromkeys(names, str(self.world.ca))

    def run(self, flags, *command, **options):
        return self.home.run("run", *flags.split(), "--", *command, env=self.env, **options)

    def reached(self, flags, *urls):
        self.last = self.run(flags, "sh", "-c", TRY, "sh", *urls)
        return self.last.stdout.split()

    def log(self):
        lines = self.home.run("log", "--json", "--event", "network").stdout.splitlines()
        return {(row["action"], row["host"]) for row in map(json.loads, lines)}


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


def test_a_name_that_changes_its_address_is_checked_again(runs):
    assert runs.reached("--sandbox --allow-host rebinding.test", "http://rebinding.test") == []
    assert "refused rebinding.test:80" in runs.last.stderr
    assert runs.reached("", "http://rebinding.test") == ["http://rebinding.test"]


def test_with_no_network_only_the_api_and_named_ports_are_left(runs):
    urls = ["http://localhost:5432", "https://public.test", f"http://{PUBLIC}"]
    assert runs.reached("--sandbox --no-network --allow-port 5432", *urls) == urls[:1]
    assert "add: --network --allow-host public.test" in runs.last.stderr
    assert runs.world.seen() == ["http localhost:5432/hello"]
    done = runs.run(
        "--sandbox --no-network", "sh", "-c", f'getent hosts "$ANTHROPIC_API_KEY.test"; {CURL}'
    )
    assert "refused authctl-grant-...\n" in done.stderr
    assert ("refuse", "authctl-grant-...") in runs.log()


def test_any_protocol_behaves_as_it_does_outside(runs):
    outputs = []
    for flags in ("", "--sandbox", "--sandbox --allow-host public.test"):
        outputs.append(runs.run(flags, sys.executable, "-c", TALK).stdout)
        wait_for(lambda: "got 2000001" in runs.world.seen())  # sent just before the tool ended
    assert outputs == 3 * outputs[:1]
    assert "ConnectionResetError" in outputs[0] and "gaierror" in outputs[0]
    srv = "import dns.resolver; print(dns.resolver.resolve('_db._tcp.public.test', 'SRV')[0])"
    assert runs.run("--sandbox", sys.executable, "-c", srv).stdout == "0 0 27017 a.public.test.\n"


@pytest.mark.parametrize("proxy", ["proxy.corp", "127.0.0.1"])
def test_a_companys_proxy_works_without_showing_its_password_and_is_no_way_round(runs, proxy):
    runs.env |= dict.fromkeys(("https_proxy", "http_proxy"), PROXY.format(proxy))
    public = ["https://inner.test", "http://inner.test", "https://public.test"]
    closed = ["https://db.corp", "http://db.corp", "http://127.0.0.1:5432"]
    assert runs.reached("", *public, *closed) == public + closed
    runs.world.seen()
    assert runs.reached("--sandbox", *public, *closed) == public
    assert runs.reached("--sandbox --allow-host public.test", *public, *closed) == public[2:]
    asked = [line.split()[1] for line in runs.world.seen() if line.startswith("proxy")]
    assert asked == ["inner.test:443", "inner.test:80", "public.test:443", "public.test:443"]
    assert proxy in runs.run("--sandbox", "env").stdout  # `run` fails the test if a secret shows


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


@pytest.mark.peer
def test_nodes_fetch_needs_no_variable(runs):
    script = "fetch('https://public.test/hello').then(r => r.text()).then(console.log)"
    for flags in ("--sandbox", "--sandbox --allow-host public.test"):
        assert runs.run(flags, "node", "-e", script).stdout.strip() == "hello"
