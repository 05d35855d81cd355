"""The stand-in's issuer, made as particular as each large provider says that it is."""

import base64
import hashlib
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest

from authctl import AuthctlError
from authctl.standin import oauth
from authctl.standin.counts import Counts
from authctl.standin.exchange import Reply
from authctl.standin.issuer import Issuer
from authctl.standin.listener import Listener
from harness.login import consent, query, visit

SECRET = "fake-client/secret+"
TENANT = "0a1b2c3d-0000-4000-8000-00000000abcd"


def refuse(error, description=""):
    return Reply(400, {"error": error, "error_description": description})


@pytest.fixture
def idp():
    """`metadata` changes what it publishes, and `rule` may answer a POST in its place."""
    issuer = Issuer()
    issuer.any_client_id, issuer.device_interval = True, 0.1
    idp = SimpleNamespace(issuer=issuer, metadata={}, rule=lambda request: None, refused=0)

    def handle(request):
        if request.route.endswith("/openid-configuration"):
            return Reply(200, oauth._metadata(issuer.url) | idp.metadata)
        if request.method == "POST" and (reply := idp.rule(request)):
            idp.refused += 1
            return reply
        return oauth.handle(issuer, request)

    listener = Listener(0, handle, Counts(), None)
    idp.url = issuer.url = f"http://127.0.0.1:{listener.port}"
    yield idp
    listener.close()


def start(home, idp, path="", **fields):
    settings = {"issuer": idp.url + path, "client_id": "app"}
    return home.call("login.start", name="sso", settings=settings, **fields)["url"]


def finish(home, url, device=False, **answer):
    visit(url if device else f"{consent(url)}&{urlencode(answer)}")
    home.call("login.wait", name="sso", url=url)
    assert home.call("profile.refresh", profile="sso")["state"] == "ready"


BASIC = "Basic " + base64.b64encode(b"app:fake-client%2Fsecret%2B").decode()


@pytest.mark.parametrize(
    "wanted",
    [(BASIC, None, None), (None, "app", SECRET), (BASIC, "app", None)],
    ids=["okta", "in the form", "with the id twice"],
)
def test_a_client_secret_goes_where_the_issuer_wants_it(home, idp, wanted):
    def rule(request):
        form = request.form()
        given = request.header("authorization"), form.get("client_id"), form.get("client_secret")
        return given != wanted and refuse("invalid_request", "multiple client credentials")

    idp.rule = rule
    for device in False, True:
        finish(home, start(home, idp, client_secret=SECRET, device=device), device)
    refused = idp.refused
    home.call("profile.refresh", profile="sso")
    assert idp.refused == refused and (wanted != (BASIC, None, None) or not refused)
    assert "revoked it" in home.run("logout", "sso", "--yes").stderr


def test_keycloak_demands_pkce_of_a_device(home, idp):
    challenges = []

    def rule(request):
        form = request.form()
        if request.route == oauth.DEVICE_PATH:
            challenges.append(form.get("code_challenge"))
            return form.get("code_challenge_method") != "S256" and refuse("invalid_request")
        digest = hashlib.sha256(form.get("code_verifier", "").encode()).digest()
        matches = base64.urlsafe_b64encode(digest).decode().rstrip("=") == challenges[-1]
        return "device_code" in form and not matches and refuse("invalid_grant")

    idp.rule = rule
    finish(home, start(home, idp, device=True), device=True)


def test_only_an_issuer_without_the_offline_scope_is_asked_as_google_is(home, idp):
    assert "access_type" not in query(start(home, idp))
    idp.metadata = {"scopes_supported": ["openid", "email", "profile"]}
    asked = query(start(home, idp))
    assert (asked["scope"], asked["access_type"], asked["prompt"]) == (
        "openid",
        "offline",
        "consent",
    )


def test_entra_names_itself_by_the_tenants_id(home, idp):
    for given, named in ("example.com", TENANT), ("organizations", "{tenantid}"):
        idp.metadata = {"issuer": f"{idp.url}/{named}/v2.0"}
        finish(home, start(home, idp, f"/{given}/v2.0"), iss=f"{idp.url}/{TENANT}/v2.0")
    for named, words in [
        (f"https://other.test/{TENANT}/v2.0", "calls itself"),
        (f"https://sts.windows.net/{TENANT}/", f"--issuer {idp.url}/example.com/v2.0"),
    ]:
        idp.metadata = {"issuer": named}
        with pytest.raises(AuthctlError, match=words):
            start(home, idp, "/example.com")
    idp.metadata = {}
    idp.rule = lambda _: refuse("invalid_client", "AADSTS7000218: fake-quoted")
    with pytest.raises(AuthctlError, match=r"AADSTS7000218\); turn on .Allow public client"):
        start(home, idp, device=True)


def test_an_issuer_that_promises_to_name_itself_must(home, idp):
    idp.metadata = {"authorization_response_iss_parameter_supported": True}
    for answer, words in ({}, "lacks the `iss`"), ({"iss": f"{idp.url}/"}, "another issuer"):
        with pytest.raises(AuthctlError, match=words):
            finish(home, start(home, idp), **answer)
    assert idp.issuer.counts["token_requests"] == 0
    finish(home, start(home, idp), iss=idp.url)
