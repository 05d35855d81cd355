"""The network layer by itself: what the settings mean, and what each failure says."""

import gzip
import os
import ssl
import subprocess
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.common.network import Proxy
from authctl.standin.counts import Counts
from authctl.standin.exchange import Reply
from authctl.standin.listener import Listener
from authctld.base import trust, urls
from authctld.base.dial import MAX_REPLY
from authctld.base.network import Network, Unreachable
from harness.tunnel import certificates, inspecting_proxy

URL = "https://api.test/path"


@pytest.fixture
def server():
    """It answers with `reply`, and keeps the requests in `seen`."""
    server = SimpleNamespace(seen=[], reply=Reply(200, b"{}"))
    listener = Listener(0, lambda asked: server.seen.append(asked) or server.reply, Counts(), None)
    server.url = f"http://127.0.0.1:{listener.port}"
    yield server
    listener.close()


async def failure(network, url=URL):
    with pytest.raises(Unreachable) as caught:
        await network.request("GET", url)
    assert "fake-" not in str(caught.value)
    return caught.value


@pytest.mark.parametrize(
    ("no_proxy", "host"),
    [
        (no_proxy, host)
        for no_proxy, hosts in {
            "localhost .corp.test": ["corp.test", "a.corp.test", "notcorp.test"],
            " a.test,\tCORP.test. ,,": ["b.a.corp.test", "corp.test.", "corp.test.evil.test"],
            "*": ["a.test"],
            "192.0.2.0/25,198.51.100.7,0.2.200": ["192.0.2.9", "192.0.2.200", "198.51.100.7"],
            "2001:db9::1": ["[2001:db9::1]", "[2001:db9::2]"],
            "a.test;b.test,https://c.test,192.*": ["a.test", "c.test", "192.0.2.1"],
        }.items()
        for host in hosts
    ],
)
def test_no_proxy_means_what_it_means_to_curl(server, no_proxy, host):
    # Whichever way curl goes, it ends at `server`. Only a proxy is given the whole address.
    server.reply = Reply(404)
    local = server.url.removeprefix("http://")
    way = ["--proxy", server.url, "--noproxy", no_proxy, "--connect-to", f"::{local}"]
    subprocess.run(["curl", "-qs", *way, f"http://{host}/"], capture_output=True)
    proxied = server.seen[0].path != "/"
    assert bool(Network(server.url, no_proxy).proxy_for(f"https://{host}")) == proxied


def test_no_proxy_also_takes_the_usual_wildcard_a_port_and_an_ipv6_range():
    network = Network("proxy.test:1", "*.corp.test a.test:8443 [2001:db8::1]:444 fd00::/8")
    for host in "b.corp.test", "a.test:8443", "[2001:db8::1]:444", "[fd00::1]", "localhost":
        assert network.proxy_for(f"https://{host}") is None
    assert network.proxy_for("https://a.test") and network.proxy_for("https://[2001:db8::1]")


@given(st.text() | st.text("ab.:/@[]*%1 ,"))
def test_any_setting_is_read_or_refused_without_being_repeated(text):
    assert Network("proxy.test:1", text).proxy_for("https://a.b") in (None, "proxy.test:1")
    try:
        proxy = Proxy.parse(f"me:fake-word@{text}")
    except ValueError as error:
        assert "fake-" not in str(error)
    else:
        assert Proxy.parse(proxy.url) == proxy and "fake-" not in repr(proxy)


@pytest.mark.parametrize(
    ("written", "url"),
    [
        ("proxy.test:3128", "http://proxy.test:3128"),
        (" HTTPS://Proxy.test:8443/ ", "https://proxy.test:8443"),
        ("http://CORP\\me:1/a@b#c%25@[::1]:1", "http://CORP%5Cme:1%2Fa%40b%23c%25@[::1]:1"),
    ],
)
def test_a_proxy_has_one_spelling(written, url):
    assert Proxy.parse(written).url == url


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("socks5://me:fake-word@127.0.0.1:1", "SOCKS is not"),
        ("http://wpad.test/proxy.pac", "PAC script"),
        ("http://proxy.test:port", "must be a URL"),
    ],
)
async def test_a_proxy_that_cannot_be_used_is_named(monkeypatch, value, cause):
    monkeypatch.setenv("ALL_PROXY", value)
    said = str(await failure(Network()))
    assert said.startswith("ALL_PROXY must") and cause in said


@pytest.mark.parametrize("https", [False, True])
async def test_each_failure_on_the_way_has_its_own_words(server, tmp_path, https):
    company = inspecting_proxy(server, tmp_path, "api.test", https=https, login="me:fake-p@ss")
    (tmp_path / "other").mkdir()
    other = str(certificates(tmp_path / "other", [])[0])
    with company as (bare, ca, _):
        proxy, ca = bare.replace("//", "//me:fake-p%40ss@"), str(ca)
        swapped = proxy.replace("https:", "http:") if https else proxy.replace("http:", "https:")
        whose = "the proxy's" if https else "its"
        for network, url, words in [
            (Network(bare, None, ca), URL, "it wants a password"),
            (Network(proxy.replace("%40", ""), None, ca), URL, "refused the user name or password"),
            (Network(proxy), URL, f"{whose} certificate is not trusted: neither the system"),
            (Network(proxy, None, other), URL, "neither the system nor [network] ca_file"),
            (Network(proxy, None, ca), "https://b.test", "its certificate is for another host"),
            (Network(proxy, None, f"{ca}2"), URL, "names no file"),
            (Network(swapped, None, ca), URL, "through the proxy 127.0.0.1"),
            (Network("127.0.0.1:1"), URL, "through the proxy 127.0.0.1:1 (connection refused)"),
        ]:
            error = await failure(network, url)
            assert words in str(error) and not error.sent
        assert not server.seen
        assert (await Network(proxy, None, ca).request("GET", URL)).status == 200
    assert server.seen[0].header("proxy-authorization") is None


async def test_a_proxy_that_takes_no_basic_password_is_named(server, tmp_path):
    with inspecting_proxy(server, tmp_path, login="me:x", scheme="NTLM") as (proxy, _, _):
        assert "only NTLM" in str(await failure(Network(proxy.replace("//", "//me:x@"))))


@pytest.mark.parametrize("keychain", [False, True])
async def test_a_ca_file_is_trusted_however_it_was_saved(server, tmp_path, monkeypatch, keychain):
    monkeypatch.setattr(trust, "HAS_KEYCHAIN", keychain)
    with inspecting_proxy(server, tmp_path, "api.test", lax=True) as (proxy, ca, _):
        pem, saved = ca.read_text(), tmp_path / "saved"
        for data in (
            f"# Soci\xe9t\xe9\n{pem}".replace("\n", "\r\n").encode("cp1252"),
            pem.replace("\n", " \n  ").encode("utf-8-sig"),
            ssl.PEM_cert_to_DER_cert(pem),
        ):
            saved.write_bytes(data)
            assert (await Network(proxy, None, str(saved)).request("GET", URL)).status == 200
        saved.write_text(pem[:200])
        assert "cannot be read as PEM" in str(await failure(Network(proxy, None, str(saved))))
        trust._context.cache_clear()
        assert "not trusted" in str(await failure(Network(proxy)))
    trust._context.cache_clear()


async def test_the_systems_store_counts_as_soon_as_it_changes(server, tmp_path, monkeypatch):
    system = tmp_path / "system.pem"
    monkeypatch.setattr(trust, "SYSTEM_FILES", (str(system),))
    with inspecting_proxy(server, tmp_path, "api.test", lax=True) as (proxy, ca, _):
        await failure(Network(proxy))
        system.write_bytes(ca.read_bytes())
        assert (await Network(proxy).request("GET", URL)).status == 200
    assert Network().variables()["REQUESTS_CA_BUNDLE"] == str(system)


async def test_a_request_and_its_reply(server):
    server.reply = Reply(400, gzip.compress(b"[1]"), {"Content-Encoding": "gzip", "X-A": "b"})
    reply = await Network().request(
        "POST", f"{server.url}/a%2Fb?x=1", params={"y": "2 &"}, data={"z": "\xe9"}
    )
    assert (reply.status, reply.body, reply.headers["x-a"]) == (400, b"[1]", "b")
    assert (server.seen[0].path, server.seen[0].body) == ("/a%2Fb?x=1&y=2+%26", b"z=%C3%A9")
    large = bytes(MAX_REPLY + 1)
    for server.reply, words in [
        (Reply(200, large), "over 1 MiB"),
        (Reply(200, gzip.compress(large), {"content-encoding": "gzip"}), "over 1 MiB"),
        (Reply.drop(), "broke"),
    ]:
        error = await failure(Network(), server.url)
        assert words in str(error) and error.sent


def test_a_program_gets_the_setting_in_place_of_the_daemons_own_variable(monkeypatch):
    monkeypatch.setattr(os, "environ", {"https_proxy": "own.test:1"})
    given = Network("set.test:2", "corp.test 192.0.2.0/24").variables()
    assert given["HTTPS_PROXY"] == given["https_proxy"] == "http://set.test:2"
    assert given["NO_PROXY"] == "localhost,127.0.0.1,::1,corp.test,.corp.test,192.0.2.0/24"
    assert Network().variables()["HTTPS_PROXY"] == "http://own.test:1"


@pytest.mark.parametrize(
    "url",
    [
        "http://example.test",
        "http://localhost.example.test",
        "http://127.0.0.1@example.test",
        "http://127.0.0.1\\.example.test",
        "https://user:word@example.test",
        "https://example.test:99999",
        "ftp://example.test",
        "example.test",
    ],
)
def test_a_secret_goes_only_to_https_or_loopback(url):
    with pytest.raises(ValueError, match="must"):
        urls.secure_url(url)
