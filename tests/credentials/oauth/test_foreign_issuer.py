"""Against an OAuth server that we did not write. It is built on Authlib."""

import json
from datetime import timedelta

import authctl
from harness.home import wait_for
from harness.login import Login, visit

FORM = {"content-type": "application/x-www-form-urlencoded"}


def test_login_and_refresh_at_oidc_provider_mock(home, recwarn):  # it uses deprecated Authlib
    from oidc_provider_mock import run_server_in_thread  # slow to import

    with run_server_in_thread(access_token_max_age=timedelta(seconds=4)) as server:
        issuer = f"http://localhost:{server.server_port}"
        words = ("--issuer", issuer, "--client-id", "laptop", "--base-url", issuer)
        login = Login(home, *words, "--client-secret", secret="fake-client-secret")
        back = visit(login.url, "POST", body="sub=ada", headers=FORM).headers["location"]
        assert visit(back).status == 200
        login.finish()

        # Its first token is short, and the next lasts an hour. Nobody asks for the renewal.
        wait_for(lambda: "sso: renewed" in home.log())
        renewed = authctl.headers()
        home.stop_daemon()
        home.call("profile.refresh")
        assert authctl.headers() != renewed
        who = visit(f"{issuer}/userinfo", headers=authctl.headers())
        assert json.loads(who.text)["sub"] == "ada"

        visit(f"{issuer}/users/ada/revoke-tokens", "POST")
        assert "Run: authctl login sso" in home.run("refresh", code=1).stderr
        assert home.profile("sso")["state"] == "needs_login"
