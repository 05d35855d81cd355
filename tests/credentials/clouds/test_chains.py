"""The vendors' real credential libraries, against token services on loopback."""

import json
import shlex
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

import anthropic
import jwt
import pytest

from authctl.errors import AuthctlError
from authctl.standin.exchange import Reply
from credentials.clouds.accounts import (
    HELLO,
    add,
    add_all,
    aws_file,
    plain_client,
    rsa_key,
    rsa_pem,
    service_account,
    trust,
)
from credentials.clouds.sky import PROJECT
from harness.home import wait_for

ROLE = "arn:aws:iam::123456789012:role/claude"
TENANT = "11111111-2222-3333-4444-555555555555"
PRINCIPAL = {"tenant": TENANT, "appId": "app", "password": "fake-client-secret"}


def ask(home, profile):
    assert plain_client(home, profile).messages.create(**HELLO).content


def failure(home, profile):
    with pytest.raises(AuthctlError) as caught:
        home.call("headers", profile=profile)
    assert "fake-" not in str(caught.value)
    assert home.profile(profile)["state"] == caught.value.code
    return caught.value


def verified(assertion):
    key = rsa_key().public_key()
    return jwt.decode(assertion, key, ["RS256", "PS256"], options={"verify_aud": False})


def add_short_lived(home, sky):
    """A profile for each cloud, whose credential comes from a token service."""
    trust(home, sky)
    role = {"role_arn": ROLE, "identity_token_file": str(home.write("jwt", "fake-assertion"))}
    add(home, sky, "aws", "bedrock", token_url=f"{sky.url}/sts", **role)
    add(home, sky, "google", "vertex", service_account(sky))
    add(home, sky, "azure", "foundry", PRINCIPAL, token_url=sky.tls_url)
    return "aws", "google", "azure"


def test_the_aws_chain(home, sky):
    plain, named, printed = sky.aws_keys(), sky.aws_keys(), sky.aws_keys(temporary=True)
    home.write(".aws/credentials", aws_file(plain) + aws_file(named, "team"))
    home.program("vault", f"#!/bin/sh\necho '{json.dumps(printed | {'Version': 1})}'\n")
    role = f"role_arn = {ROLE}\nsource_profile = team\n"
    home.write(
        ".aws/config",
        "[profile process]\ncredential_process = vault\n"
        f"[profile role]\n{role}[profile mfa]\n{role}mfa_serial = device\n"
        "[profile sso]\nsso_start_url = https://127.0.0.1/start\nsso_region = eu-west-1\n"
        "sso_account_id = 123456789012\nsso_role_name = claude\n",
    )
    for name, keys in (None, plain), ("team", named), ("process", printed):
        add(home, sky, name or "plain", "bedrock", aws_profile=name)
        ask(home, name or "plain")
        assert sky.signer(sky.calls[-1]).key_id == keys["AccessKeyId"]

    add(home, sky, "role", "bedrock", aws_profile="role", token_url=f"{sky.url}/sts")
    ask(home, "role")
    assert sky.signer(sky.logins[0]) == (named["AccessKeyId"], "eu-west-1", "sts", None)
    assert sky.signer(sky.calls[-1]).session_token

    for name, words in (
        ("mfa", "MFA code"),
        ("sso", "aws sso login --profile sso"),
        ("typo", "NotF"),
    ):
        add(home, sky, name, "bedrock", aws_profile=name, token_url=f"{sky.url}/sts")
        error = failure(home, name)
        assert error.code == "needs_login" and words in str(error)

    # A named file that is gone must not let the default keys pay.
    add(home, sky, "gone", "bedrock", credentials_file="~/gone")
    assert "gone is not a file" in failure(home, "gone").message


def test_the_google_chain(home, sky):
    add(home, sky, "google", "vertex", token_url=f"{sky.url}/token")
    assert failure(home, "google").fix == "gcloud auth application-default login"

    login = {"client_id": "id", "client_secret": "fake-secret", "refresh_token": "fake-refresh"}
    home.write(
        ".config/gcloud/application_default_credentials.json",
        json.dumps({"type": "authorized_user", "quota_project_id": "billed", **login}),
    )
    home.configure("profiles", "google", "project_id", PROJECT)
    ask(home, "google")
    assert sky.logins[0].form()["refresh_token"] == "fake-refresh"
    assert sky.calls[0].header("x-goog-user-project") == "billed"
    assert f"/projects/{PROJECT}/" in sky.calls[0].path

    saved_on_windows = "\ufeff" + json.dumps(service_account(sky), indent=2).replace("\n", "\r\n")
    key_file = home.write("key.json", saved_on_windows)
    add(home, sky, "file", "vertex", credentials_file=str(key_file))
    add(home, sky, "stored", "vertex", saved_on_windows)
    for profile in "file", "stored":
        ask(home, profile)
        claims = verified(sky.logins.pop().form()["assertion"])
        assert claims["scope"] == "https://www.googleapis.com/auth/cloud-platform"


def test_the_azure_chain(home, sky):
    trust(home, sky)
    add(home, sky, "cli", "foundry", tenant_id=TENANT)
    assert failure(home, "cli").fix == f"az login --tenant {TENANT}"

    token = {"accessToken": sky.token(), "expires_on": int(time.time()) + 3600}
    home.program("az", f"#!/bin/sh\necho \"$@\" > ~/asked\necho '{json.dumps(token)}'\n")
    home.run("refresh", "-p", "cli")
    ask(home, "cli")
    assert f"--resource https://ai.azure.com --tenant {TENANT}" in (home.path / "asked").read_text()
    assert sky.calls[0].header("authorization") == f"Bearer {token['accessToken']}"

    add(home, sky, "principal", "foundry", PRINCIPAL, token_url=sky.tls_url)
    workload = {"tenant_id": TENANT, "client_id": "app", "token_url": sky.tls_url}
    file = home.write("jwt", "fake-assertion")
    add(home, sky, "workload", "foundry", identity_token_file=str(file), **workload)
    pem = home.write("app.pem", rsa_pem())
    certify = ["openssl", "req", "-x509", "-subj", "/CN=app", "-key", pem]
    home.write(pem, pem.read_bytes() + subprocess.check_output(certify))
    add(home, sky, "certified", "foundry", certificate_file=str(pem), **workload)
    ask(home, "certified")
    assertion = sky.logins.pop().form()["client_assertion"]
    assert verified(assertion)["iss"] == "app"
    for profile, field in ("principal", "client_secret"), ("workload", "client_assertion"):
        ask(home, profile)
        form = sky.logins.pop().form()
        assert form["scope"] == "https://ai.azure.com/.default" and form[field].startswith("fake-")


def test_a_refused_credential_is_renewed_once_and_the_call_replayed(home, sky):
    for profile in add_short_lived(home, sky):
        client = plain_client(home, profile)
        client.messages.create(**HELLO)
        sky.revoke_all()
        sky.calls.clear(), sky.logins.clear()
        assert client.messages.create(**HELLO).content
        assert (len(sky.calls), len(sky.logins)) == (2, 1), profile


def test_a_stored_identity_passes_the_gate_on_its_way_to_the_issuer(home, sky):
    home.configure("network", "ca_file", str(home.write("ca.pem", sky.ca_pem)))
    add(home, sky, "principal", "foundry", PRINCIPAL, token_url=sky.tls_url)
    ask(home, "principal")
    lines = home.call("log.read", event="release", profile="principal")["lines"].splitlines()
    assert [json.loads(line)["action"] for line in lines] == ["issuer"]


def test_tokens_are_renewed_ahead_of_time_with_nobody_asking(home, sky):
    sky.lifetime = 12
    profiles = add_short_lived(home, sky)
    ends = max(home.call("headers", profile=profile)["expires_at"] for profile in profiles)
    assert ends < time.time() + 60
    sky.lifetime, asked = 3600, len(sky.logins)
    wait_for(lambda: len(sky.logins) > asked)
    wait_for(lambda: all(home.profile(name)["expires_at"] > ends + 3000 for name in profiles))


def test_token_services_are_reached_with_the_company_ca_and_proxy(home, sky):
    profiles = add_short_lived(home, sky)

    def move(profile, url):
        home.configure("profiles", profile, "token_url", url)
        if profile != "aws":  # it stores no secret
            home.call("profile.trust", name=profile)

    for profile, path in zip(profiles, ("/sts", "/token", ""), strict=True):
        move(profile, sky.tls_url + path)
        home.call("headers", profile=profile)
    home.configure("network", {"proxy": sky.url})
    for profile in profiles:
        assert "[network] ca_file" in home.run("refresh", "-p", profile, code=1).stderr
        move(profile, f"https://{profile}.invalid")
        assert "[network] proxy" in failure(home, profile).message
        assert sky.calls[-1].path == f"{profile}.invalid:443"


def test_only_a_refusal_means_a_new_login_and_no_reply_is_quoted(home, sky):
    add_short_lived(home, sky)

    def sts(status, code):
        error = f"<Error><Code>{code}</Code><Message>fake-quoted</Message></Error>"
        return Reply(status, f"<ErrorResponse>{error}</ErrorResponse>".encode())

    def oauth(status, error, words=""):
        return Reply(status, {"error": error, "error_description": f"{words} fake-quoted"})

    for profile, reply, state in [
        ("aws", sts(400, "InvalidIdentityToken"), "needs_login"),
        ("aws", sts(503, "ServiceUnavailable"), "retrying"),
        ("aws", Reply.drop(), "retrying"),
        ("google", oauth(400, "invalid_grant"), "needs_login"),
        ("google", Reply(200, b"<html>fake-quoted"), "retrying"),
        ("google", Reply.drop(), "retrying"),
        ("azure", oauth(401, "invalid_client", "AADSTS7000215:"), "needs_login"),
        ("azure", oauth(400, "temporarily_unavailable", "AADSTS90033:"), "retrying"),
        ("azure", Reply.drop(), "retrying"),
    ]:
        sky.next_logins.extend([reply] * 5)
        with pytest.raises(AuthctlError) as caught:
            home.call("profile.refresh", profile=profile)
        assert caught.value.code == state, caught.value
        assert "fake-" not in str(caught.value)
        sky.next_logins.clear()
    for profile in "aws", "google", "azure":
        assert home.call("profile.refresh", profile=profile)["state"] == "ready"


def test_a_chain_that_hangs_delays_no_other_profile(home, sky, standin):
    key = home.add_key(standin)
    home.write(".aws/config", "[default]\ncredential_process = hang\n")
    home.program("hang", "#!/bin/sh\ntouch ~/hung\nwhile [ -e ~/hold ]; do sleep 0.1; done\n")
    hold = home.write("hold", "")
    add(home, sky, "slow", "bedrock", timeout=200)
    waiting = home.spawn("authctl", "headers", "-p", "slow", stderr=subprocess.DEVNULL)
    wait_for((home.path / "hung").exists)
    assert home.call("token", profile="work")["token"] == key
    add(home, sky, "brief", "bedrock", timeout=0.2)
    assert "did not answer in 0.2 s" in failure(home, "brief").message
    assert waiting.poll() is None
    hold.unlink()
    assert waiting.wait() == 1


def test_a_stored_secret_keeps_to_its_origin_and_its_payer(home, sky):
    home.write(".aws/credentials", aws_file(sky.aws_keys()))
    add_all(home, sky)
    assert set(home.call("headers", profile="foundry")["headers"]) == {
        *("api-key", "x-api-key", "anthropic-version")
    }
    home.configure("profiles", "foundry", "base_url", sky.tls_url)
    assert failure(home, "foundry").code == "needs_approval"
    home.configure("profiles", "vertex", "token_url", f"{sky.tls_url}/token")
    assert failure(home, "vertex").code == "needs_approval"
    home.call("profile.logout", yes=True, name="invoke")
    assert failure(home, "invoke").fix == "authctl add invoke --replace --with-key"

    sky.revoke_all()
    with pytest.raises(anthropic.AuthenticationError, match="add mantle --replace --with-key"):
        plain_client(home, "mantle").messages.create(**HELLO)

    for kind, secret, words in [
        ("bedrock", "sk-ant-api03-fake-direct", "Anthropic's own API"),
        ("bedrock", {"AccessKeyId": "AKID"}, "must have AccessKeyId, SecretAccessKey"),
        ("vertex", "fake-google-key", "service account"),
        ("foundry", '{"password": "fake-torn', "not valid JSON"),
    ]:
        with pytest.raises(AuthctlError, match=words):
            add(home, sky, "bad", kind, secret)
    with pytest.raises(AuthctlError, match="needs a resource"):
        add(home, sky, "bad", "foundry", base_url=None)
    assert "bad" not in home.config.read_text()


def test_a_missing_library_gets_its_install_command_and_is_noticed_when_it_comes(home, sky):
    ours = Path(sysconfig.get_path("purelib"))
    venv.create(folder := home.path / "a venv", symlinks=True)
    home.may_hold_secrets.add(folder)
    (site,) = folder.glob("lib/*/site-packages")
    vendors = ("botocore", "aws_bedrock_token_generator", "google", "azure")
    for entry in ours.iterdir():
        if entry.name not in vendors:
            (site / entry.name).symlink_to(entry)
    home.spawn(python := folder / "bin/python", "-m", "authctld")
    wait_for(home.is_listening)
    home.write(".aws/credentials", aws_file(sky.aws_keys()))
    for kind, packages in [
        ("bedrock", ["botocore", "aws-bedrock-token-generator"]),
        ("vertex", ["google-auth", "requests"]),
        ("foundry", ["azure-identity"]),
    ]:
        add(home, sky, kind, kind)
        error = failure(home, kind)
        words = shlex.split(error.fix)
        assert error.code == "missing" and str(python) in words and sys.executable not in words
        assert words[-len(packages) :] == packages

    add(home, sky, "keyed", "foundry", sky.token())
    ask(home, "keyed")  # an API key needs no library
    for name in vendors:
        (site / name).symlink_to(ours / name)
    wait_for(lambda: home.profile("bedrock")["state"] == "ready")
    ask(home, "bedrock")


def test_keys_that_have_expired_are_not_ready(home, sky):
    sky.lifetime = -60
    home.write(".aws/credentials", aws_file(sky.aws_keys(), "team"))
    home.write(".aws/config", f"[profile role]\nrole_arn = {ROLE}\nsource_profile = team\n")
    add(home, sky, "role", "bedrock", aws_profile="role", token_url=f"{sky.url}/sts")
    error = failure(home, "role")
    # An older botocore raises where a newer one hands the keys back.
    assert error.code == "retrying" and ("expired" in error.message or "Runtime" in error.message)


def test_googles_wish_for_a_new_sign_in_is_no_outage(home, sky):
    login = {"client_id": "id", "client_secret": "fake-secret", "refresh_token": "fake-refresh"}
    add(
        home,
        sky,
        "google",
        "vertex",
        {"type": "authorized_user", **login},
        token_url=f"{sky.url}/token",
    )
    sky.next_logins.append(Reply(400, {"error": "invalid_grant", "error_subtype": "invalid_rapt"}))
    assert failure(home, "google").code == "needs_login"


def test_azures_cli_gets_the_profiles_timeout(home, sky):
    token = {"accessToken": sky.token(), "expires_on": int(time.time()) + 3600}
    home.program("az", f"#!/bin/sh\nsleep 10.5\necho '{json.dumps(token)}'\n")
    add(home, sky, "slow", "foundry", timeout=60)
    assert home.call("token", profile="slow")["token"] == token["accessToken"]
