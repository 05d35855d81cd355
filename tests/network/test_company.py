"""Every kind of outgoing call, from the real daemon, through a company's proxy.

The proxy wants a password and inspects TLS, with a CA that Python 3.13 refuses by default. No
server's name resolves, so a call that goes around the proxy fails. CI runs this on 3.11 and 3.13.
"""

import json
import sys
import time

import pytest

from authctl import AuthctlError
from credentials.clouds.accounts import add, service_account
from credentials.clouds.sky import Sky
from harness import claude
from harness.home import wait_for
from harness.login import consent, visit
from harness.proxied import Granted
from harness.tunnel import inspecting_proxy

TENANT = "00000000-0000-0000-0000-000000000000"
# A vendor's program in small: it reads only the usual variables.
FETCH = """#!{python}
import requests, urllib3
urllib3.util.ssl_.VERIFY_X509_STRICT = 0  # how strict a program is, we cannot set
requests.get("https://{name}.test/", timeout=60)
{then}
"""
PROGRAMS = ("command", "identity", "process", "az", "claude")
CLOUDS = ("sts", "google", "entra")


@pytest.fixture
def sky():
    sky = Sky()
    yield sky
    sky.close()


@pytest.fixture(params=["http", "https"])
def asked(request, home, standin, sky, tmp_path):
    """The hosts that the proxy has been asked for."""
    servers = {f"{name}.test": standin for name in ("api", "id", "doctor", *PROGRAMS)}
    servers |= {f"{name}.test": sky for name in CLOUDS}
    kind = {"https": request.param == "https", "login": "corp\\ada:fake-p@ss", "lax": True}
    with inspecting_proxy(servers, tmp_path, *servers, **kind) as (proxy, ca, asked):
        proxy = proxy.replace("//", "//corp\\ada:fake-p%40ss@")
        network = f"[network]\nproxy = '{proxy}'\nno_proxy = 'a.test .b.test'\nca_file = '{ca}'\n"
        home.write_config(f"allow_subscription = true\n{network}")
        yield asked


def program(home, name, then):
    return str(home.program(name, FETCH.format(python=sys.executable, name=name, then=then)))


def test_our_own_calls(home, standin, asked):
    api, token_url = "https://api.test", "https://id.test/v1/oauth/token"
    added = home.run("add", "work", "--base-url", api, input=standin.add_key())
    assert "The API accepted it" in added.stderr
    with Granted(home, profile="work") as tool:
        assert tool.ask().is_success and tool.ask(stream=True).is_success
    (seen,) = home.call("check.network", url="https://doctor.test")
    assert seen["error"] is None and "fake-" not in seen["proxy"]

    standin.issuer.url, standin.issuer.device_interval = "https://id.test", 0.1
    settings = {"issuer": "https://id.test", "client_id": standin.client_id}
    for device in False, True:
        url = home.call("login.start", name="sso", settings=settings, device=device)["url"]
        local = url.replace("https://id.test", standin.url)
        visit(local if device else consent(local))
        home.call("login.wait", name="sso", url=url)
    home.call("profile.refresh", profile="sso")
    rule = {"federation_rule_id": "fdrl_1", "organization_id": "org", "identity_profile": "sso"}
    rule |= {"base_url": api, "token_url": token_url}
    home.call("profile.add", name="ci", kind="federation", settings=rule)
    home.call("headers", profile="ci")
    assert "revoked it" in home.run("logout", "sso", "--yes").stderr
    assert standin.counts["refreshes"] and standin.counts["exchanges"] == 1
    assert set(asked) == {"api.test:443", "id.test:443", "doctor.test:443"}

    home.configure("network", "no_proxy", "localhost .TEST")
    assert "name does not resolve" in home.call("check.network", url=api)[0]["error"]


def test_the_vendors_libraries(home, sky, asked):
    role = {"role_arn": "arn:aws:iam::123456789012:role/claude"}
    role["identity_token_file"] = str(home.write("jwt", "fake-assertion"))
    add(home, sky, "sts", "bedrock", token_url="https://sts.test/sts", **role)
    add(home, sky, "google", "vertex", service_account(sky), token_url="https://google.test/token")
    sky.tls_url = "https://entra.test"
    principal = {"tenant": TENANT, "appId": "app", "password": "fake-password"}
    add(home, sky, "entra", "foundry", principal, token_url=sky.tls_url)
    for name in CLOUDS:
        home.call("headers", profile=name)
    assert set(asked) == {f"{name}.test:443" for name in CLOUDS} and len(sky.logins) == 3


def test_the_programs_that_we_start(home, standin, sky, asked):
    command = [program(home, "command", "print('fake-key')")]
    home.call("profile.add", name="command", kind="command", settings={"command": command})
    jwt = standin.issuer.identity_token()
    rule = {"federation_rule_id": "fdrl_1", "organization_id": "org", "base_url": standin.url}
    rule["identity_command"] = [program(home, "identity", f"print({jwt!r})")]
    home.call("profile.add", name="identity", kind="federation", settings=rule)
    keys = json.dumps(sky.aws_keys() | {"Version": 1})
    process = program(home, "process", f"print({keys!r})")
    home.write(".aws/config", f"[default]\ncredential_process = {process}\n")
    add(home, sky, "process", "bedrock")
    token = json.dumps({"accessToken": sky.token(), "expires_on": int(time.time()) + 3600})
    program(home, "az", f"print({token!r})")
    add(home, sky, "az", "foundry")
    for name in PROGRAMS[:-1]:
        home.call("headers", profile=name)

    program(home, "claude", f"open('{home.path}/fetched', 'w')")
    claude.write_login(home.write(".claude/.credentials.json", ""), standin.issue(100))
    wait_for(lambda: home.profile("claude-code")["state"] != "missing")
    home.call("headers", profile="claude-code")
    wait_for((home.path / "fetched").exists)
    assert set(asked) == {f"{name}.test:443" for name in PROGRAMS}


def test_an_az_that_is_offline_needs_no_login(home, sky):
    add(home, sky, "az", "foundry")
    for printed, state, words in [
        ("Please run 'az login' to setup account.", "needs_login", "az login"),
        ("AADSTS700082: The refresh token has expired", "needs_login", "AADSTS700082"),
        ("HTTPSConnectionPool(): Max retries exceeded", "retrying", "cannot reach the network"),
        ("Max retries exceeded (Caused by ProxyError())", "retrying", "[network] proxy"),
        ("Max retries exceeded (CERTIFICATE_VERIFY_FAILED)", "retrying", "[network] ca_file"),
    ]:
        home.program("az", f'#!/bin/sh\necho "ERROR: {printed} fake-quoted" >&2\nexit 1\n')
        with pytest.raises(AuthctlError) as caught:
            home.call("profile.refresh", profile="az")
        assert caught.value.code == state and words in str(caught.value)
        assert "fake-" not in str(caught.value)


def test_an_aws_login_session_gets_its_own_advice(home, sky):
    home.write(".aws/config", "[profile a]\nlogin_session = arn:aws:iam::123456789012:user/ada\n")
    add(home, sky, "aws", "bedrock", aws_profile="a")
    with pytest.raises(AuthctlError) as caught:
        home.call("headers", profile="aws")
    assert "botocore[crt]" in caught.value.fix or caught.value.fix == "aws login --profile a"


def test_an_address_that_cannot_be_right_is_named(home, sky):
    azure = "https://acme.services.ai.azure.com"
    for kind, settings, words in [
        ("foundry", {"base_url": f"{azure}/anthropic/v1/messages"}, "part of a request's path"),
        ("foundry", {"base_url": f"{azure}/api/projects/a"}, "must end with /anthropic"),
        ("vertex", {"base_url": "https://aiplatform.googleapis.com"}, "must end with /v1"),
        ("vertex", {"base_url": None, "region": "us-east-5"}, "no Google region"),
        ("bedrock", {"base_url": None, "region": "us-east1"}, "no AWS region"),
    ]:
        with pytest.raises(AuthctlError, match=words):
            add(home, sky, kind, kind, **settings)
    for kind, region in ("vertex", "europe-west1"), ("vertex", "eu"), ("bedrock", "us-gov-west-1"):
        add(home, sky, kind, kind, base_url=None, region=region)
