"""Every profile's answers reach the broker, through the proxy, the socket and the library."""

import httpx
import pytest

import authctl
from authctl.standin import Reply
from harness.proxied import MESSAGES, Granted


@pytest.fixture
def both_stale(home, standin):
    """A revoked key, whose fallback is a login with a token that the API no longer takes."""
    home.add_login(standin)
    standin.revoke_key(home.add_key(standin, fallback=["sso"], bearer=True))
    standin.expire_access_tokens()


def test_a_fallback_that_draws_a_401_is_renewed_within_one_proxied_request(
    home, standin, both_stale
):
    with Granted(home, profile="work") as tool:
        reply = tool.ask()
    assert (reply.status_code, reply.headers["authctl-profile"]) == (200, "sso")
    assert standin.counts["refreshes"] == 1
    assert home.profile("work")["state"] == "needs_login"


def test_a_socket_client_can_report_a_fallbacks_401(home, standin, both_stale):
    served = [home.call("headers", profile="work")]
    for _ in range(2):
        served.append(home.call("headers", profile="work", rejected=served[-1]["generation"]))
    assert [each["profile"] for each in served] == ["work", "sso", "sso"]
    assert standin.issuer.accepts(served[-1]["headers"]["authorization"].split()[1])


def test_the_library_gets_past_a_stale_profile_and_a_stale_fallback(home, standin, both_stale):
    with httpx.Client(auth=authctl.Auth("work")) as client:
        statuses = [client.get(f"{standin.url}/v1/models").status_code for _ in range(2)]
    assert statuses == [200, 200]


def test_a_429_for_a_key_that_has_been_replaced_is_ignored(home, standin):
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    old = home.call("headers", profile="work")["generation"]
    home.add_key(standin)
    home.call("report", generation=old, status=429)
    assert home.call("headers", profile="work")["profile"] == "work"


def test_two_limited_profiles_do_not_pass_a_request_back_and_forth(home, standin):
    home.add_key(standin, "backup")
    home.add_key(standin, fallback=["backup"])
    standin.script(MESSAGES, *[Reply(429, {}, {"retry-after-ms": "0"})] * 50)
    with Granted(home, profile="work") as tool:
        assert tool.ask(headers={"x-stainless-retry-count": "0"}).status_code == 429
    assert sum(request.route == MESSAGES for request in standin.requests) == 2
