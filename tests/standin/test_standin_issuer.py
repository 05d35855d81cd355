"""The issuer's rules, on a clock that the test moves."""

from urllib.parse import parse_qsl, urlsplit

import pytest

from authctl.standin import Issuer, identity
from authctl.standin.issuer import CLIENT_ID, DEVICE_CODE, JWT_BEARER, OAUTH_BETA

# The example pair of RFC 7636, appendix B.
VERIFIER = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
CHALLENGE = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"
CLIENT = {"client_id": CLIENT_ID}
REDIRECT = {"redirect_uri": "http://localhost:7/callback"}
PKCE = {"code_challenge": CHALLENGE, "code_challenge_method": "S256"}
AUTHORIZE = CLIENT | REDIRECT | PKCE | {"response_type": "code", "state": "a b&c"}


@pytest.fixture
def issuer():
    return Issuer(clock=lambda: 1000.0, lifetime=60)


def advance(issuer, seconds):
    now = issuer.clock() + seconds
    issuer.clock = lambda: now


def refresh(issuer, pair, **fields):
    form = {"grant_type": "refresh_token", "refresh_token": pair["refresh_token"]}
    return issuer.token(CLIENT | form | fields)[1]


def code_form(issuer, **fields):
    location = issuer.authorize(AUTHORIZE | fields)[1]["location"]
    answer = dict(parse_qsl(urlsplit(location).query))
    assert answer["state"] == AUTHORIZE["state"]
    grant = {"grant_type": "authorization_code", "code_verifier": VERIFIER}
    return CLIENT | REDIRECT | answer | grant


def test_a_code_works_once(issuer):
    form = code_form(issuer, scope="openid")
    status, pair = issuer.token(form)
    assert status == 200 and issuer.accepts(pair["access_token"])
    assert identity.claims_of(pair["id_token"])["aud"] == CLIENT_ID
    assert issuer.token(form)[1]["error"] == "invalid_grant"


@pytest.mark.parametrize(
    "change",
    [
        {"client_id": "other"},
        {"state": ""},
        {"code_challenge_method": "plain"},
        {"code_challenge": CHALLENGE + "="},
        {"redirect_uri": "http://localhost.example/callback"},
    ],
)
def test_a_bad_authorization_is_not_redirected(issuer, change):
    assert issuer.authorize(AUTHORIZE | change)[0] in (400, 401)


@pytest.mark.parametrize("name", ["code", "code_verifier", "redirect_uri", "state", "client_id"])
def test_each_field_of_the_exchange_is_checked(issuer, name):
    assert issuer.token(code_form(issuer) | {name: "x" * 43})[0] in (400, 401)
    assert issuer.counts["logins"] == 0


def test_an_old_access_token_lasts_until_its_own_expiry(issuer):
    old = issuer.issue(prefix="sk-ant-oat01-fake-")
    advance(issuer, 59)
    new = refresh(issuer, old)["access_token"]
    assert new.startswith("sk-ant-oat01-fake-") and len(new) >= 80
    assert issuer.accepts(old["access_token"])
    advance(issuer, 1)
    assert not issuer.accepts(old["access_token"]) and issuer.accepts(new)


def test_a_reused_refresh_token_ends_that_login_only(issuer):
    old, other = issuer.issue(), issuer.issue()
    new = refresh(issuer, old)
    assert refresh(issuer, old)["error"] == refresh(issuer, new)["error"] == "invalid_grant"
    assert not issuer.accepts(new["access_token"]) and issuer.accepts(other["access_token"])
    assert (issuer.counts["refreshes"], issuer.counts["reused"]) == (1, 1)


def test_another_client_is_served_only_when_allowed(issuer):
    pair = issuer.issue()
    assert refresh(issuer, pair, client_id="other")["error"] == "invalid_client"
    issuer.any_client_id = True
    assert issuer.accepts(refresh(issuer, pair, client_id="other")["access_token"])


def test_revocation_ends_the_login(issuer):
    pair = issuer.issue()
    for token in ("fake-unknown", pair["refresh_token"]):
        assert issuer.revoke(CLIENT | {"token": token})[0] == 200
    assert issuer.counts["revoked"] == 1 and not issuer.accepts(pair["access_token"])
    assert refresh(issuer, pair)["error"] == "invalid_grant"


def test_device_logins(issuer):
    def poll(device):
        form = CLIENT | {"grant_type": DEVICE_CODE, "device_code": device["device_code"]}
        return issuer.token(form)[1].get("error")

    approved, denied, forgotten = (issuer.start_device(CLIENT)[1] for _ in range(3))
    assert [poll(approved), poll(approved)] == ["authorization_pending", "slow_down"]
    issuer.decide_device(approved["user_code"], approved=True)
    issuer.decide_device(denied["user_code"], approved=False)
    assert [poll(approved), poll(approved)] == [None, "invalid_grant"]
    assert poll(denied) == "access_denied"
    advance(issuer, forgotten["expires_in"])
    assert poll(forgotten) == "expired_token"


def test_federation_checks_fields_betas_and_expiry(issuer):
    form = {"grant_type": JWT_BEARER, "federation_rule_id": "r", "organization_id": "o"}
    form["assertion"] = issuer.identity_token()
    assert issuer.token(form, betas=[OAUTH_BETA])[1]["error"] == "invalid_request"
    assert issuer.token(form | {"workspace_id": None})[1]["error"] == "invalid_request"
    expired = issuer.token(form | {"assertion": issuer.identity_token(lifetime=0)})
    assert "expired" in expired[1]["error_description"]
    status, reply = issuer.token(form)
    assert status == 200 and "refresh_token" not in reply
