"""The browser login, through the real daemon."""

import base64
import hashlib
import signal
import socket
from urllib.parse import urlsplit

import pytest

import authctl
from authctl import AuthctlError
from authctl.standin import Reply
from harness import pty
from harness.home import wait_for
from harness.login import Login, consent, log_in, query, start, visit

TOKEN = "/v1/oauth/token"


def words(standin):
    return "--issuer", standin.url, "--client-id", standin.client_id, "--base-url", standin.url


def token_requests(standin):
    return [request for request in standin.requests if request.route == TOKEN]


def works(standin, name="sso"):
    return visit(f"{standin.url}/v1/models", headers=authctl.headers(name)).status == 200


def port_of(login):
    return urlsplit(query(login["url"])["redirect_uri"]).port


def test_log_in_refresh_log_out_and_log_in_again(home, standin):
    browser = home.program("browser", '#!/bin/sh\nexec curl -sL "$2" -o ~/"$1"\n')
    said = Login(home, *words(standin), env={"BROWSER": f"absent:{browser} 'page'"}).finish()
    assert "Logged in to sso." in said and "Active profile: sso" in said
    page = home.path / "page"
    wait_for(lambda: page.exists() and "You are logged in" in page.read_text())

    asked = next(r.query for r in standin.requests if r.route == "/oauth/authorize")
    digest = hashlib.sha256(token_requests(standin)[0].form()["code_verifier"].encode()).digest()
    assert asked["code_challenge"] == base64.urlsafe_b64encode(digest).decode().rstrip("=")
    assert (asked["code_challenge_method"], asked["scope"]) == ("S256", "openid offline_access")

    assert asked["prompt"] == "consent"  # or a strict issuer gives no refresh token

    home.call("profile.refresh", profile="sso")
    headers = authctl.headers()
    assert works(standin) and standin.counts["refreshes"] == 1
    assert "The issuer revoked it" in home.run("logout", "sso", "--yes").stderr
    assert visit(f"{standin.url}/v1/models", headers=headers).status == 401
    assert home.profile("sso")["fix"] == "authctl login sso"

    again = Login(home)
    assert query(again.url)["state"] != asked["state"]
    assert query(again.url)["code_challenge"] != asked["code_challenge"]
    visit(consent(again.url))
    again.finish()
    assert works(standin)

    standin.script("/v1/oauth/revoke", Reply(503))
    assert home.call("profile.logout", yes=True, name="sso")["revoked"] is False
    assert home.profile("sso")["state"] == "missing"


def test_stray_requests_do_not_end_a_login_on_either_loopback_address(home, standin):
    for host in ("127.0.0.1", "::1"):
        login = start(home, standin, base_url=standin.url)
        back, address = consent(login["url"]), (host, port_of(login))
        site, state = back.partition("/callback")[0], query(back)["state"]
        strays = [
            ("GET", f"{site}/favicon.ico", 404),
            ("HEAD", back, 404),
            ("POST", back, 404),
            ("GET", f"{site}/callback", 400),
            ("GET", back.replace(state, "other"), 400),
            ("GET", f"{site}/callback?error=access_denied", 400),
            ("GET", f"{site}/callback?state={state}", 400),
        ]
        before = standin.counts["token_requests"]
        with socket.create_connection(address), socket.create_connection(address) as noisy:
            noisy.sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
            for method, url, status in strays:
                assert visit(url, method, host).status == status
            assert standin.counts["token_requests"] == before
            assert visit(back, host=host, headers={"cookie": "a=" + "b" * 20_000}).status == 200
            assert home.call("login.wait", **login)["profile"]["state"] == "ready"
        assert works(standin)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)


def test_over_ssh_a_wrong_paste_is_asked_for_again(home, standin):
    opened = home.program("browser", "#!/bin/sh\ntouch ~/opened\n")
    options = {"env": {"BROWSER": str(opened)}, "shows_secrets": True}  # the terminal echoes
    with pty.authctl(home, "login", *words(standin), "--no-browser", **options) as terminal:
        back = consent(terminal.expect(r"(http://\S+)\n")[1])
        terminal.answer("paste its last address", back + "x")
        terminal.answer("Try again: .*wrong state", "mistyped")
        terminal.answer("Try again: .*invalid_grant", pty.bracketed(back))
        assert "Logged in to sso" in terminal.finish()
    assert works(standin) and not (home.path / "opened").exists()


def test_a_login_that_fails_keeps_the_old_one(home, standin):
    log_in(home, standin, base_url=standin.url)
    old = authctl.headers()

    def ends(login, message):
        with pytest.raises(AuthctlError, match=message):
            home.call("login.wait", **login)

    for answer, message in [("error=access_denied", "access_denied"), ("iss=x", "another issuer")]:
        login = start(home, standin)
        assert visit(f"{consent(login['url'])}&{answer}").status == 400
        ends(login, message)
    for reply, message in [
        (Reply(401, {"error": "invalid_client"}), "check --client-id"),
        (Reply(502, b"<html>fake-echo</html>"), "answered 502"),
    ]:
        login = start(home, standin)
        standin.script(TOKEN, reply)
        assert "fake-" not in visit(consent(login["url"])).text
        ends(login, message)

    earlier = start(home, standin)
    start(home, standin, redirect_port=port_of(earlier))
    ends(earlier, "no longer in progress")
    assert authctl.headers() == old and works(standin)


def test_ctrl_c_frees_the_port(home, standin):
    with pty.authctl(home, "login", *words(standin)) as terminal:
        port = port_of({"url": terminal.expect(r"(http://\S+)\n")[1]})
        terminal.expect("paste its last address")
        terminal.type(pty.CTRL_C)
        terminal.finish(-signal.SIGINT)
    socket.create_server(("127.0.0.1", port)).close()
    assert not home.config.exists()


def test_what_cannot_work_is_refused_before_the_browser_opens(home, standin):
    home.add_key(standin)
    good = {"issuer": standin.url, "client_id": "c"}
    with socket.create_server(("::1", 0), family=socket.AF_INET6) as stranger:
        for name, settings, message in [
            ("sso", {"issuer": standin.url}, "needs --client-id"),
            ("sso", {"provider": "console"}, "needs --client-id"),
            ("work", good, "another kind.*authctl add work --replace"),
            ("env", good, "built in"),
            ("sso", good | {"issuer": "http://id.invalid"}, "must start with https"),
            ("sso", good | {"issuer": f"{standin.url}/realm"}, "publishes no OAuth metadata"),
            ("sso", good | {"issuer": f"{standin.url}/.well-known/x"}, "end --issuer before"),
            ("sso", good | {"redirect_port": stranger.getsockname()[1]}, "cannot listen on port"),
        ]:
            with pytest.raises(AuthctlError, match=message):
                home.call("login.start", name=name, settings=settings)
    assert "sso" not in home.config.read_text()


def test_discovery_falls_back_to_oauth_metadata_and_the_token_goes_to_no_api(home, standin):
    standin.script("/.well-known/openid-configuration", Reply(404, b"<html>"))
    assert log_in(home, standin)["base_url"] is None
    with pytest.raises(AuthctlError, match="goes to no API"):
        authctl.headers("sso")


def test_each_preset_speaks_its_servers_dialect(home, standin):
    """Only `token_url` is moved to the stand-in. The printed address is read, not visited."""
    form, as_json = "application/x-www-form-urlencoded", "application/json"
    presets = {
        "console": ("https://platform.claude.com/oauth/authorize", form, ["oauth-2025-04-20"]),
        "claude": ("https://claude.com/cai/oauth/authorize", as_json, []),
    }
    for name, (authorize_url, content_type, betas) in presets.items():
        settings = {"provider": name, "client_id": standin.client_id}
        settings |= {"token_url": standin.token_url, "base_url": standin.url}
        if name == "claude":
            with pytest.raises(AuthctlError, match="subscription"):
                home.call("login.start", name=name, settings=settings)
        url = home.call("login.start", name=name, settings=settings, yes=True)["url"]
        address, _, asked = url.partition("?")
        assert address == authorize_url and "user:inference" in query(url)["scope"]
        assert query(url).get("code") == {"claude": "true"}.get(name)
        back = query(consent(f"{standin.url}/oauth/authorize?{asked}"))
        home.call("login.paste", name=name, url=url, text=f"{back['code']}#{back['state']}")
        home.call("login.wait", name=name, url=url)
        home.call("profile.refresh", profile=name)
        exchange, refresh = token_requests(standin)[-2:]
        assert exchange.header("content-type") == content_type
        assert exchange.form()["state"] == back["state"]
        assert (refresh.header("content-type"), refresh.betas) == (as_json, betas)
        assert works(standin, name)
        assert ("allow_subscription" in home.config.read_text()) == (name == "claude")


def test_a_client_secret_is_kept_for_its_client_alone(home, standin):
    login = Login(home, *words(standin), "--client-secret", secret="fake-client-secret")
    visit(consent(login.url))
    login.finish()
    home.call("profile.refresh", profile="sso")
    log_in(home, standin)
    standin.any_client_id = True
    log_in(home, standin, client_id="another")
    basic = "Basic " + base64.b64encode(b"stand-in-client:fake-client-secret").decode()
    assert [r.header("authorization") for r in token_requests(standin)] == [basic] * 3 + [None]


def test_the_redirect_is_the_one_that_the_issuer_has_registered(home, standin):
    login = Login(home, *words(standin), "--redirect-uri", "http://127.0.0.1/oauth/done")
    back = urlsplit(consent(login.url))
    assert (back.hostname, back.path) == ("127.0.0.1", "/oauth/done")
    assert visit(back.geturl()).status == 200
    login.finish()
    assert (
        urlsplit(consent(start(home, standin, redirect_port=back.port)["url"])).hostname
        == "localhost"
    )
    with pytest.raises(AuthctlError, match="such as http://127.0.0.1"):
        start(home, standin, redirect_uri="https://example.test/callback")
