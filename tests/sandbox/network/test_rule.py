"""Which hosts and addresses pass. These are pure functions, so nothing is ever connected to."""

import queue
import signal
from ipaddress import ip_address
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.common import hosts
from authctl.common.hosts import Host, Hosts
from authctl.errors import AuthctlError
from authctl.sandbox.network import Network, own
from authctl.sandbox.network.rule import Rule, Scope, scope

SCOPES = {
    Scope.PUBLIC: "93.184.216.34 2606:4700::1 ::ffff:93.184.216.34 64:ff9b::5db8:d822",
    Scope.PRIVATE: "10.0.0.1 172.17.0.1 192.168.1.1 100.64.0.1 198.18.0.9 0.0.0.1 fd12::1 fec0::1"
    " ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1::",
    Scope.LINK_LOCAL: "169.254.169.254 169.254.170.2 fe80::1 100.100.100.200 168.63.129.16"
    " 192.0.0.192 fd00:ec2::254 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe 224.0.0.1 ff02::1"
    " 255.255.255.255 ::127.0.0.1",
    Scope.LOOPBACK: "127.0.0.1 127.8.9.1 0.0.0.0 :: ::1 ::ffff:127.0.0.1",
}


def allows(entries, place, address, **more):
    host, port = hosts.split(place)
    return Rule(Hosts(entries.split()), **more).allows(host, port, ip_address(address), None)


@pytest.mark.parametrize("expected", SCOPES)
def test_scopes(expected):
    assert {scope(ip_address(each)) for each in SCOPES[expected].split()} == {expected}


@pytest.mark.parametrize(
    ("address", "source", "expected"),
    [
        ("93.184.216.34", "93.184.216.34", Scope.PRIVATE),
        ("93.184.216.34", "93.184.216.35", Scope.PUBLIC),
        ("::ffff:93.184.216.34", "::ffff:93.184.216.34", Scope.PRIVATE),
        ("::ffff:93.184.216.34", "::ffff:10.0.0.1", Scope.PUBLIC),
        ("2606:4700::1", "2606:4700::2", Scope.PRIVATE),
        ("2606:4700::1", "2606:4700:0:1::2", Scope.PUBLIC),
    ],
)
def test_this_machine_and_its_ipv6_neighbours_are_not_public(address, source, expected):
    assert scope(ip_address(address), ip_address(source)) is expected


@pytest.mark.parametrize(
    ("entries", "place", "address", "expected"),
    [
        ("@public", "any.test:1", "93.184.216.34", True),
        ("@public", "93.184.216.34:22", "93.184.216.34", True),
        ("@public", "any.test:80", "10.0.0.1", False),
        ("@public", "any.test:80", "127.0.0.1", False),
        ("@public", "169.254.169.254:80", "169.254.169.254", False),
        ("@public db.corp", "db.corp:5432", "10.0.0.1", True),
        ("@public db.corp", "other.corp:5432", "10.0.0.1", False),
        ("@public 10.0.0.0/8", "db.corp:5432", "10.0.0.1", True),
        ("10.0.0.0/8", "db.corp:5432", "10.0.0.1", False),
        ("10.0.0.0/8:22", "10.0.0.1:22", "10.0.0.1", True),
        ("10.0.0.0/8:22", "10.0.0.1:23", "10.0.0.1", False),
        ("", "any.test:443", "93.184.216.34", False),
        ("a.test", "A.Test.:22", "93.184.216.34", True),
        ("a.test", "b.a.test:443", "93.184.216.34", False),
        ("a.test", "93.184.216.34:443", "93.184.216.34", False),
        ("a.test:443", "a.test:80", "93.184.216.34", False),
        ("*.a.test", "c.b.a.test:443", "93.184.216.34", True),
        ("*.a.test", "a.test:443", "93.184.216.34", False),
        ("*.a.test", "ba.test:443", "93.184.216.34", False),
        ("bücher.test", "xn--bcher-kva.test:443", "93.184.216.34", True),
        ("@pypi", "files.pythonhosted.org:443", "93.184.216.34", True),
        ("@pypi", "github.com:443", "93.184.216.34", False),
        ("@GitHub", "raw.githubusercontent.com:443", "93.184.216.34", True),
        # A listed name opens neither the loopback nor a metadata server.
        ("a.test", "a.test:80", "127.0.0.1", False),
        ("a.test", "a.test:80", "0.0.0.0", False),
        ("a.test", "a.test:80", "169.254.169.254", False),
        ("a.test", "a.test:80", "fd00:ec2::254", False),
        ("0.0.0.0/0", "169.254.169.254:80", "169.254.169.254", False),
        ("0.0.0.0/0", "0.0.0.0:80", "0.0.0.0", False),
        ("169.254.169.254", "169.254.169.254:80", "169.254.169.254", True),
    ],
)
def test_the_rule(entries, place, address, expected):
    assert allows(entries, place, address) is expected


def test_ports_and_the_users_own_servers():
    assert allows("@public", "app.test:3000", "127.0.0.1", ports=[3000])
    assert not allows("@public", "app.test:3001", "127.0.0.1", ports=[3000])
    mine = [Host("git.corp", 22)]
    assert allows("@public", "git.corp:22", "10.0.0.1", own=mine)
    assert not allows("@public", "git.corp:5432", "10.0.0.1", own=mine)
    assert not allows("@pypi", "git.corp:22", "10.0.0.1", own=mine)
    for address in ("127.0.0.1", "169.254.169.254"):
        assert not allows("@public", "git.corp:22", address, own=mine)


@given(st.ip_addresses() | st.sampled_from(" ".join(SCOPES.values()).split()).map(ip_address))
def test_the_flag_that_is_named_lets_the_connection_pass(address):
    rule = Rule(Hosts(["@public"]))
    if not rule.allows("a.test", 80, address, None) and (named := rule.flag("a.test", 80, address)):
        flag, value = named.split()
        more = {"ports": [int(value)]} if flag == "--allow-port" else {}
        assert allows(f"@public {'' if more else value}", "a.test:80", address, **more)


@pytest.mark.parametrize(
    "name",
    ["evil.test\0.a.test", "a.test\n", "a b", "a..test", "", "0x7f.1", "2130706433", "\u212a.test"],
)
def test_what_is_no_name(name):
    assert hosts.normal(name) is None


@given(st.text() | st.from_regex(r"[@*]?[\w.:/\[\]-]{0,20}", fullmatch=True))
def test_an_entry_is_read_or_refused_in_words(entry):
    try:
        for host in Host.parse(entry):
            assert Host.parse(f"{host.pattern}:{host.port or 1}")[0].pattern == host.pattern
    except ValueError as error:
        assert str(error).startswith(("is ", "must "))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"hosts": ["https://me:fake-password@a.test/x"]}, "is a URL"),
        ({"hosts": ["me:fake-password@a.test"]}, "port from 1"),
        ({"hosts": ["a.test:0"]}, "port from 1 to 65535"),
        ({"hosts": ["a.test,b.test"]}, "must be one host"),
        ({"hosts": ["*"]}, "must be one host"),
        ({"hosts": ["10.0.0.256"]}, "must be one host"),
        ({"hosts": ["[::1]:80"]}, "IPv6"),
        ({"hosts": ["@pipy"]}, "@pypi"),
        ({"hosts": ["localhost:5432"]}, "--allow-port 5432"),
        ({"hosts": ["127.0.0.1"]}, "--allow-port N"),
        ({"hosts": ["a.test"], "closed": True}, "contradict"),
        ({"ports": [65536]}, "--allow-port takes"),
        ({"published": [0]}, "--publish takes"),
        ({"ports": [80], "published": [80]}, "lead to each other"),
    ],
)
def test_bad_flags(flags, cause):
    with pytest.raises(AuthctlError, match=cause) as caught:
        Network(**flags)
    assert "fake-" not in str(caught.value)


def test_the_users_own_servers_are_read_from_variables_and_files(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".npmrc").write_bytes(
        b"\xef\xbb\xbfhttps-proxy = npm-proxy.corp:8080\r\n; registry=https://old.corp/\r\n"
        b"@acme:registry=https://npm.corp/a/ # https://comment.corp\r\nnoproxy=skip.corp\r\n"
    )
    (project := tmp_path / "project").mkdir()
    (project / "pip.conf").write_text("index-url = http://planted.corp/\n")
    monkeypatch.chdir(project)
    environment = {
        "https_proxy": "http://me:p%40ss@Proxy.corp:3128",
        "ALL_PROXY": "socks5://socks.corp",
        "PIP_EXTRA_INDEX_URL": "https://u:p@a.corp/simple http://10.0.0.2:81/",
        "GOPROXY": "https://go.corp,direct",
        "DATABASE_URL": "http://db.corp",
        "PIP_CONFIG_FILE": "pip.conf",
    }
    proxies, others = own.servers(own.settings(environment))
    assert proxies == {("proxy.corp", 3128): "Basic bWU6cEBzcw==", ("npm-proxy.corp", 8080): None}
    assert {place for place in others if place[0].endswith((".corp", ".2"))} == {
        *[("socks.corp", 1080), ("a.corp", 443), ("10.0.0.2", 81)],
        *[("go.corp", 443), ("npm.corp", 443)],
    }
    urls = ["git@git.corp:a/b.git", "ssh://git@b.corp:2222/a", "https://t@c.corp/a", "../a:b", "/a"]
    assert list(own.remotes(urls)) == [("git.corp", 22), ("b.corp", 2222), ("c.corp", 443)]


def test_no_thread_of_the_network_takes_a_signal_that_is_meant_for_run(monkeypatch):
    masks = queue.SimpleQueue()
    namespace = SimpleNamespace(
        close=lambda: masks.put(signal.pthread_sigmask(signal.SIG_BLOCK, ()))
    )
    monkeypatch.setattr("authctl.sandbox.network.Namespace", lambda _: namespace)
    monkeypatch.setattr(Network, "_serve", lambda *_: None)
    Network().attach(None)
    assert {signal.SIGIO, signal.SIGINT} <= masks.get(timeout=60)
