import httpx
import pytest

import authctl
from authctl import AuthctlError
from harness.home import assert_no_secret


def store(home, key, secret, part="headers", name="work"):
    return home.call("gateway.set", name=name, part=part, key=key, secret=secret)


def test_plain_and_stored_values_reach_the_gateway_by_every_route(home, standin):
    home.add_key(standin, headers={"X-Team": "search"}, params={"tenant": "a b&c"})
    home.run("gateway", "set", "work", "--header", "X-Gateway", input="Bearer fake-header\r\n")
    home.run("gateway", "set", "work", "--param", "key", input="fake-param+1\n")
    assert "x-gateway: Bearer fake-header\n" in home.run("headers").stdout
    with httpx.Client(auth=authctl.Auth()) as client:
        client.get(f"{standin.url}/v1/models?limit=1")
    curl = 'curl -sf "$ANTHROPIC_BASE_URL/v1/models?limit=1" -H "x-api-key: $ANTHROPIC_API_KEY"'
    curl += ' -H "authorization: Bearer $ANTHROPIC_AUTH_TOKEN"'
    home.run("run", "--", "sh", "-c", curl)
    assert standin.counts["api_ok"] == len(standin.requests) == 2
    for request in standin.requests:
        assert request.query == {"limit": "1", "tenant": "a b&c", "key": "fake-param+1"}
        assert request.header("x-team") == "search"
        assert request.header("x-gateway") == "Bearer fake-header"
    assert_no_secret(home.config.read_text(), "the config")
    assert home.profile("work")["state"] == "ready"

    home.run("gateway", "unset", "work", "--header", "x-gateway", "--yes")
    home.add_key(standin)  # a new key keeps the rest
    found = home.call("headers")
    assert "x-gateway" not in found["headers"] and found["params"]["key"] == "fake-param+1"


def test_a_stored_value_is_bound_to_its_origin_and_never_left_out(home, standin):
    settings = {"command": ["echo", "key"], "base_url": standin.url, "headers": {"X-Old": "plain"}}
    home.call("profile.add", name="work", kind="command", settings=settings)
    store(home, "x-old", "fake-secret")
    assert "plain" not in home.config.read_text()

    home.configure("profiles", "work", "base_url", "http://127.0.0.1:1")
    for attempt in (authctl.headers, lambda: store(home, "x-new", "fake-other")):
        with pytest.raises(AuthctlError, match="authctl trust work"):
            attempt()
    home.call("profile.trust", name="work")
    assert authctl.headers()["x-old"] == "fake-secret"

    home.call("profile.logout", yes=True, name="work")
    with pytest.raises(AuthctlError, match="authctl gateway set work --header x-old"):
        authctl.headers()


def test_a_federation_exchange_passes_the_gateway_only_at_its_address(home, standin):
    file = home.write("token", standin.issuer.identity_token())
    settings = {"identity_token_file": str(file), "base_url": standin.url, "params": {"t": "1"}}
    settings |= {"federation_rule_id": "fdrl_1", "organization_id": "org-1"}
    home.call("profile.add", name="work", kind="federation", settings=settings)
    store(home, "x-gateway", "fake-secret")
    authctl.headers()
    home.write(file, standin.issuer.identity_token())
    home.configure("profiles", "work", "token_url", standin.token_url)
    home.call("profile.refresh")
    sent = [(request.header("x-gateway"), request.query) for request in standin.requests]
    assert sent == [("fake-secret", {"t": "1"}), (None, {})]


def test_bad_input_changes_nothing_and_is_not_repeated(home, standin):
    home.add_key(standin)
    before = home.config.read_text()
    for part, key, secret, message in [
        ("headers", "x-gateway: fake-secret", "v", "Give the name alone"),
        ("params", "key=fake-secret", "v", "Give the name alone"),
        ("headers", "host", "v", "not a header that a profile can set"),
        ("headers", "X-Api-Key", "v", "already carries the credential"),
        ("headers", "x-gateway", "fake-secret\r\nx-other: 1", "one line"),
        ("headers", "x-gateway", "", "is empty"),
        ("headers", "x-gateway", "a b" * 6000, "longer than"),
    ]:
        with pytest.raises(AuthctlError, match=message) as caught:
            store(home, key, secret, part)
        assert_no_secret(str(caught.value), "the error")
    with pytest.raises(AuthctlError, match="has no stored header"):
        home.call("gateway.unset", yes=True, name="work", part="headers", key="x-gateway")
    assert home.config.read_text() == before
