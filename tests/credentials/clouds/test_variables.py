"""The vendors' variables, for `import` and for the built-in profile `env`."""

import json
import re
import subprocess
import sys
import time
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.common.cloud_variables import CHAIN_VARIABLES, cloud_in
from authctl.errors import AuthctlError
from authctl.standin import Reply
from credentials.clouds.accounts import HELLO, aws_file, plain_client, service_account, trust
from credentials.clouds.sky import PROJECT

BEDROCK = {"CLAUDE_CODE_USE_BEDROCK": "1", "AWS_REGION": "eu-west-1"}
VERTEX = {"CLAUDE_CODE_USE_VERTEX": "true", "CLOUD_ML_REGION": "global"}
FOUNDRY = {"CLAUDE_CODE_USE_FOUNDRY": " 1\r", "ANTHROPIC_FOUNDRY_RESOURCE": "acme"}
INVOKE = {"region": "eu-west-1", "endpoint": "invoke"}
KEYED = {"AWS_BEARER_TOKEN_BEDROCK": "fake-key", "AWS_REGION": "eu-west-1"}
AZURE = {"AZURE_TENANT_ID": "t", "AZURE_CLIENT_ID": "c"}
ROLE = {"AWS_ROLE_ARN": "r", "AWS_WEB_IDENTITY_TOKEN_FILE": "/jwt"}
CASES = [
    ({"AWS_REGION": "eu-west-1", "AWS_ACCESS_KEY_ID": "AKID"}, None),
    (BEDROCK | {"CLAUDE_CODE_USE_BEDROCK": "0"}, None),
    (
        BEDROCK | {"AWS_PROFILE": "team"},
        ("bedrock", INVOKE | {"env": {"AWS_PROFILE": "team"}}, None),
    ),
    (BEDROCK | {"ANTHROPIC_API_KEY": "fake-key"}, ("bedrock", INVOKE, None)),
    (BEDROCK | {"CLAUDE_CODE_USE_MANTLE": "1"}, ("bedrock", {"region": "eu-west-1"}, None)),
    (
        BEDROCK | ROLE | {"AWS_SES_SECRET_KEY": "fake-unrelated"},
        ("bedrock", INVOKE | {"env": ROLE}, None),
    ),
    (KEYED, ("bedrock", INVOKE, "fake-key")),
    (KEYED | {"ANTHROPIC_API_KEY": "fake-direct"}, None),
    (KEYED | {"CLAUDE_CODE_USE_BEDROCK": "0"}, None),
    (BEDROCK | {"AWS_BEARER_TOKEN_BEDROCK": "authctl-grant-x"}, None),
    (VERTEX | {"ANTHROPIC_AUTH_TOKEN": "authctl-grant-x"}, None),
    (
        {"ANTHROPIC_VERTEX_PROJECT_ID": "p", "GOOGLE_CLOUD_PROJECT": "q", "CLOUD_ML_REGION": "eu"},
        ("vertex", {"region": "eu", "project_id": "p", "env": {"GOOGLE_CLOUD_PROJECT": "q"}}, None),
    ),
    (
        FOUNDRY | AZURE | {"AZURE_CLIENT_SECRET": "s", "AZURE_AUTHORITY_HOST": "id.example"},
        (
            "foundry",
            {"resource": "acme", "token_url": "https://id.example"},
            json.dumps(AZURE | {"AZURE_CLIENT_SECRET": "s"}),
        ),
    ),
    (FOUNDRY | AZURE, ("foundry", {"resource": "acme", "env": AZURE}, None)),
]
MISTAKES = [
    (
        BEDROCK | {"AWS_PROFILE": "a", "AWS_ACCESS_KEY_ID": "b", "AWS_SECRET_ACCESS_KEY": "c"},
        "both",
    ),
    (BEDROCK | VERTEX, "keep one cloud"),
    ({"CLAUDE_CODE_USE_BEDROCK": "1"}, "needs AWS_REGION"),
    ({"CLAUDE_CODE_USE_VERTEX": "1"}, "needs CLOUD_ML_REGION"),
    ({"CLAUDE_CODE_USE_FOUNDRY": "1"}, "needs ANTHROPIC_FOUNDRY_RESOURCE"),
    (BEDROCK | {"AWS_ACCESS_KEY_ID": "AKID"}, "needs AWS_SECRET_ACCESS_KEY"),
    (BEDROCK | {"CLAUDE_CODE_SKIP_BEDROCK_AUTH": "1"}, "a gateway"),
    (FOUNDRY | {"ANTHROPIC_FOUNDRY_AUTH_TOKEN": "fake-token"}, "cannot be renewed"),
]
NAMES = sorted({name for variables, _ in CASES + MISTAKES for name in variables})


@pytest.mark.parametrize(("variables", "expected"), CASES)
def test_what_the_variables_select(variables, expected):
    if cloud := cloud_in(variables):
        cloud = cloud._replace(settings={k: v for k, v in cloud.settings.items() if v is not None})
    assert cloud == expected


@pytest.mark.parametrize(("variables", "words"), MISTAKES)
def test_incomplete_variables_are_named(variables, words):
    with pytest.raises(AuthctlError, match=words):
        cloud_in(variables)


def test_the_region_may_be_the_aws_profiles(tmp_path):
    (file := tmp_path / "config").write_bytes(b"[profile a]\r\nregion = us-west-2 \r\n")
    variables = {
        "CLAUDE_CODE_USE_BEDROCK": "1",
        "AWS_DEFAULT_PROFILE": "a",
        "AWS_CONFIG_FILE": str(file),
    }
    assert cloud_in(variables).settings["region"] == "us-west-2"


@given(st.dictionaries(st.sampled_from(NAMES), st.sampled_from(["1", "", "x"])))
def test_no_secret_lands_among_the_settings(variables):
    for name in variables:
        if name.endswith(("_KEY", "_SECRET", "_TOKEN", "_TOKEN_BEDROCK")):
            variables[name] = "fake-secret"
    try:
        cloud = cloud_in(variables)
    except AuthctlError as error:
        assert "fake-" not in str(error)
    else:
        assert cloud is None or "fake-" not in f"{cloud} {cloud.settings}"


def shells(home, sky):
    keys = sky.aws_keys(temporary=True)
    key_file = home.write("key.json", json.dumps(service_account(sky)))
    return {
        "bedrock": BEDROCK
        | {
            "ANTHROPIC_BEDROCK_BASE_URL": sky.url,
            "AWS_ACCESS_KEY_ID": keys["AccessKeyId"],
            "AWS_SECRET_ACCESS_KEY": keys["SecretAccessKey"],
            "AWS_SESSION_TOKEN": keys["SessionToken"],
        },
        "vertex": VERTEX
        | {"ANTHROPIC_VERTEX_BASE_URL": sky.url, "GOOGLE_APPLICATION_CREDENTIALS": str(key_file)},
        "foundry": {
            "ANTHROPIC_FOUNDRY_BASE_URL": f"{sky.url}/anthropic/",
            "ANTHROPIC_FOUNDRY_API_KEY": sky.token(),
        },
    }


def test_import_writes_the_settings_so_that_the_daemon_needs_no_variable(home, sky):
    for kind, shell in shells(home, sky).items():
        home.run("import", env=shell)
        assert plain_client(home, kind).messages.create(**HELLO).content
    profiles = tomllib.loads(home.config.read_text())["profiles"]
    assert profiles["vertex"] == {
        "kind": "vertex",
        "region": "global",
        "base_url": sky.url,
        "env": {
            "GOOGLE_APPLICATION_CREDENTIALS": str(home.path / "key.json"),
            "NO_GCE_CHECK": "true",
        },
    }
    assert f"/projects/{PROJECT}/locations/global/" in sky.calls[1].path

    # From stored keys to a profile of the AWS CLI.
    keys = sky.aws_keys()
    home.write(".aws/credentials", aws_file(keys, "team"))
    shell = BEDROCK | {"AWS_PROFILE": "team", "ANTHROPIC_BEDROCK_BASE_URL": sky.url}
    home.run("import", "--replace", env=shell)
    home.call("grant.revoke", name="bedrock-tool")
    plain_client(home, "bedrock").messages.create(**HELLO)
    assert sky.signer(sky.calls[-1]).key_id == keys["AccessKeyId"]


@pytest.mark.parametrize("kind", ["bedrock", "vertex", "foundry"])
def test_env_serves_the_cloud_of_a_daemon_started_by_hand(home, sky, kind):
    home.start_daemon(shells(home, sky)[kind])
    assert home.call("headers")["profile"] == "env"
    assert plain_client(home, "env").messages.create(**HELLO).content


def test_env_gives_a_tool_the_variables_of_the_cloud_that_it_selects(home, sky):
    home.start_daemon(shells(home, sky)["vertex"])
    show = ("sh", "-c", 'echo "$ANTHROPIC_VERTEX_BASE_URL" "$ANTHROPIC_BASE_URL"')
    ours, plain = home.run("run", "--any-path", "--", *show).stdout.split()
    assert ours == f"{plain}/v1"


def test_env_names_a_bad_variable_and_does_not_pay_with_another(home, standin):
    direct = {"ANTHROPIC_API_KEY": standin.add_key(), "ANTHROPIC_BASE_URL": standin.url}
    home.start_daemon(direct | BEDROCK | {"AWS_REGION": "example.com/"})
    profile = home.profile("env")
    assert profile["state"] == "missing" and "AWS_REGION must be a bare name" in profile["reason"]


def test_import_signs_as_botocore_does_in_that_shell(home, sky, standin):
    home.write(".aws/credentials", aws_file(sky.aws_keys(), "a") + aws_file(sky.aws_keys(), "b"))
    keys = sky.aws_keys(temporary=True)
    standin.script("/keys", *[Reply(200, keys | {"Token": keys["SessionToken"]})] * 2)
    container = {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{standin.url}/keys"}
    container["AWS_CONTAINER_AUTHORIZATION_TOKEN"] = "fake-container-token"
    ask = "import botocore.session as s; print(s.Session().get_credentials().access_key)"
    own = sky.aws_keys()
    home.start_daemon({"AWS_ACCESS_KEY_ID": own["AccessKeyId"], "AWS_SECRET_ACCESS_KEY": "fake-x"})
    for name, chosen in (
        ("named", {"AWS_DEFAULT_PROFILE": "a", "AWS_PROFILE": "b"}),
        ("pod", container),
    ):
        shell = BEDROCK | {"ANTHROPIC_BEDROCK_BASE_URL": sky.url} | chosen
        home.run("import", "--as", name, env=shell)
        plain_client(home, name).messages.create(**HELLO)
        theirs = home.spawn(sys.executable, "-c", ask, env=shell, stdout=subprocess.PIPE, text=True)
        assert sky.signer(sky.calls[-1]).key_id == theirs.communicate()[0].strip()
    assert {r.header("authorization") for r in standin.requests} == {"fake-container-token"}


def test_import_signs_as_azures_library_does_in_that_shell(home, sky, monkeypatch):
    trust(home, sky)  # the daemon starts now, with AZURE_TOKEN_CREDENTIALS=dev
    token = {"accessToken": sky.token(), "expires_on": int(time.time()) + 3600}
    home.write("client/token", json.dumps(token))
    home.program("az", '#!/bin/sh\ncat "${AZURE_CONFIG_DIR:-$HOME/.azure}/token"\n')
    shell = {"CLAUDE_CODE_USE_FOUNDRY": "1", "ANTHROPIC_FOUNDRY_BASE_URL": f"{sky.url}/anthropic"}
    home.run("import", env=shell | {"AZURE_CONFIG_DIR": "client"})
    assert home.call("token", profile="foundry")["token"] == token["accessToken"]

    principal = AZURE | {"AZURE_CLIENT_SECRET": "fake-secret", "AZURE_AUTHORITY_HOST": sky.tls_url}
    text = "".join(f"{name}={value}\n" for name, value in (shell | principal).items())
    home.run("import", "-", "--as", "robot", input=text)
    home.configure("profiles", "robot", "env", {"AZURE_CLIENT_ID": "another"})
    home.call("token", profile="robot")
    assert (sky.logins[0].form()["client_id"], len(sky.logins)) == ("c", 1)


RECORD = """
import os, contextlib
{imports}
class Recording(dict):
    def get(self, name, default=None):
        print(name)
        return super().get(name, default)
    def __contains__(self, name):
        return self.get(name) is not None
os.environ = Recording(os.environ)
with contextlib.suppress(Exception):
    {call}
"""
# They tune the library, or are settings of the profile, and choose no identity.
NO_IDENTITY = re.compile(
    r"AWS_(DEFAULT_REGION|DATA_PATH|CA_BUNDLE|METADATA_SERVICE_\w+|USE_\w+|EXECUTION_ENV|SDK_\w+"
    r"|DEFAULTS_MODE)|AZURE_AUTHORITY_HOST"
)


@pytest.mark.parametrize(
    ("kind", "imports", "call"),
    [
        ("bedrock", "import botocore.session", "botocore.session.Session().get_credentials()"),
        ("vertex", "import google.auth", "google.auth.default()"),
        (
            "foundry",
            "import azure.identity as a",
            "a.EnvironmentCredential(), a.DefaultAzureCredential()",
        ),
    ],
)
def test_each_variable_that_a_chain_reads_is_kept(kind, imports, call):
    script = RECORD.format(imports=imports, call=call)
    names = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    kept = set(filter(CHAIN_VARIABLES[kind].fullmatch, names))
    vendors = set(filter(re.compile("(AWS|GOOGLE|GCLOUD|CLOUDSDK|AZURE)_").match, names))
    assert len(kept) > 1 and not {
        name for name in vendors - kept if not NO_IDENTITY.fullmatch(name)
    }


@pytest.mark.parametrize("way", ["ANTHROPIC_IDENTITY_TOKEN", "AUTHCTL_IDENTITY_COMMAND"])
def test_a_jobs_own_identity_token_is_exchanged(home, standin, way):
    job = {"ANTHROPIC_FEDERATION_RULE_ID": "fdrl_1", "ANTHROPIC_ORGANIZATION_ID": "org"}
    job |= {"ANTHROPIC_BASE_URL": standin.url, "JOB_TOKEN": standin.issuer.identity_token()}
    job[way] = job["JOB_TOKEN"] if way.endswith("TOKEN") else "sh -c 'echo $JOB_TOKEN'"
    home.start_daemon(job)
    home.run("status", "--probe", "--check", "-p", "env")
    text = "".join(f'{name}="{value}"\n' for name, value in job.items())
    if way.endswith("COMMAND"):  # a file must not get a program run
        assert "sets no Anthropic credential" in home.run("import", "-", input=text, code=1).stderr
        return
    home.run("import", env=job | {way: standin.issuer.identity_token()})
    home.run("status", "--probe", "--check", "-p", "federation")
    assert standin.counts["exchanges"] == 2
