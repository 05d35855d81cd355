"""`import`: the readers by themselves, then the command with a real daemon."""

import codecs
import json
import string

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.discover import ant, sources
from authctl.discover.reading import MAX_FILE, text_of
from authctl.errors import AuthctlError
from harness.pty import authctl

KEY = "sk-ant-api03-fake-0123456789"
TOKEN = "sk-ant-oat01-fake-" + "t" * 80
GRANT = "authctl-grant-fake-1234"
URL = "https://gateway.example"


def find(content):
    data = content if isinstance(content, bytes) else content.encode()
    try:
        return sources.in_text(text_of(data), "file", None)[0]
    except AuthctlError as error:
        return error


def profiles(home):
    return {profile["name"] for profile in home.status()["profiles"]} - {"env", "claude-code"}


def headers(home, name):
    return home.call("headers", profile=name)["headers"]


def write_ant(home, standin, name="default", auth=(), **config):
    bundle = standin.issue()
    auth = {"type": "user_oauth", "client_id": standin.client_id, **dict(auth)}
    config = {"version": "1.0", "base_url": standin.url, "authentication": auth, **config}
    home.write(f".config/anthropic/configs/{name}.json", json.dumps(config))
    credentials = json.dumps({"version": "1.0", "type": "oauth_token", **bundle})
    return bundle, home.write(f".config/anthropic/credentials/{name}.json", credentials)


@given(
    st.text(string.ascii_letters + string.digits + "_", min_size=1).map(KEY.__add__),
    st.sampled_from(["", "export ", "  ", "set ", "$env:", "declare -x ", "\u200b"]),
    st.sampled_from(["=", " = ", "=\xa0"]),
    st.sampled_from(["{}", '"{}"', "'{}'", "\u201c{}\u201d"]),
    st.sampled_from(["", "  ", " # café"]),
    st.sampled_from(["", "# note", "OTHER='two\nlines'", "My keys", "ANTHROPIC_API_KEY=old"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig"]),
)
def test_an_env_file_reads_the_same_in_every_spelling(
    key, prefix, equals, quoted, after, above, end, encoding
):
    pairs = {"ANTHROPIC_API_KEY": key, "ANTHROPIC_BASE_URL": URL}
    lines = [prefix + name + equals + quoted.format(value) + after for name, value in pairs.items()]
    found = find(end.join([above, *lines]).encode(encoding))
    assert (found.kind, found.secret, found.settings["base_url"]) == ("api_key", key, URL)


@given(
    st.sampled_from([None, 2, "\t"]),
    st.sampled_from([(",", ":"), (", ", ": ")]),
    st.sampled_from(["{}", "\n {} \n", "# sso\n{}", "// a=b\n\n{}", "```json\n{}\n```\n"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig"]),
)
def test_a_bundle_reads_the_same_in_every_spelling(indent, separators, around, end, encoding):
    bundle = {"access_token": "fake-access==", "refresh_token": "fake-refresh", "expires_at": 1}
    text = around.format(json.dumps(bundle, indent=indent, separators=separators))
    found = find(text.replace("\n", end).encode(encoding))
    assert (found.kind, json.loads(found.secret)) == ("oauth", bundle)


PIECES = [KEY, "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL", "A", "${A}", "export ", *"=\"'\\#{}[:\n "]
json_values = st.recursive(
    st.none() | st.integers() | st.text() | st.sampled_from([KEY, "user_oauth", "oidc_federation"]),
    lambda values: st.dictionaries(
        st.sampled_from(
            [
                "type",
                "client_id",
                "credentials_path",
                "identity_token",
                "source",
                "path",
                "version",
                "base_url",
                "workspace_id",
                "env",
                "access_token",
                "ANTHROPIC_API_KEY",
            ]
        ),
        values,
    ),
    max_leaves=8,
)


@given(st.binary() | st.lists(st.sampled_from(PIECES)).map("".join) | json_values.map(json.dumps))
def test_any_file_gives_a_credential_or_an_error_without_the_secret(content):
    assert "fake-" not in repr(find(content))


@pytest.mark.hypothesis
def test_any_ant_config_gives_a_credential_or_an_error(tmp_path):
    config = tmp_path / "configs/default.json"
    config.parent.mkdir()
    kinds = st.sampled_from([{"type": "user_oauth"}, {"type": "oidc_federation"}, {}])
    tables = json_values.map(lambda value: value if isinstance(value, dict) else {"type": value})

    @given(tables, tables, kinds)
    def check(top, auth, kind):
        auth.pop("credentials_path", None)  # it could name any file
        config.write_text(json.dumps({**top, "authentication": auth | kind}))
        found = ant.profile(config)
        assert isinstance(found, AuthctlError) or found.kind == "federation"

    check()


@pytest.mark.parametrize(
    ("content", "kind", "secret", "bearer"),
    [
        (f"# work\n\n  {KEY}\r\n", "api_key", KEY, None),
        ("gateway-fake-abcd==\n", "api_key", "gateway-fake-abcd==", None),
        (f"Your token:\n\n{TOKEN[:60]}\n{TOKEN[60:]}\n\nKeep it safe.", "setup_token", TOKEN, None),
        (f"API_KEY={KEY}", "api_key", KEY, None),
        (f"```sh\nAPI_KEY={KEY}\n```\n", "api_key", KEY, None),
        (f"anthropic_api_key={KEY}", "api_key", KEY, None),
        (f"A={KEY}\nANTHROPIC_API_KEY=${{A}}", "api_key", KEY, None),
        (f'DB_PASSWORD=ab"c$(d\nexport ANTHROPIC_API_KEY={KEY}', "api_key", KEY, None),
        (f"ANTHROPIC_API_KEY: {KEY}", "api_key", KEY, None),
        (f"model: sonnet\nanthropic-api-key: {KEY}\n", "api_key", KEY, None),
        (f'{{\n// work\n"env": {{"ANTHROPIC_API_KEY": "{KEY}"}}}}', "api_key", KEY, None),
        (f'/* a\n*/{{"url": "//", "ANTHROPIC_API_KEY": "{KEY}", // b\n}}', "api_key", KEY, None),
        ('{"ANTHROPIC_API_KEY": "fake-/*a*/,}"}', "api_key", "fake-/*a*/,}", None),
        (f"api-key:\n  - gemini=fake-other\n  - anthropic={KEY}\n", "api_key", KEY, None),
        (
            f"services:\n  app:\n    environment:\n      ANTHROPIC_API_KEY: {KEY}",
            "api_key",
            KEY,
            None,
        ),
        (f"x-api-key: {KEY}", "api_key", KEY, None),
        ("ANTHROPIC_API_KEY=fake-a$$b$c", "api_key", "fake-a$$b$c", None),
        ("ANTHROPIC_AUTH_TOKEN=fake-gateway", "api_key", "fake-gateway", True),
        (f"ANTHROPIC_AUTH_TOKEN={TOKEN}", "setup_token", TOKEN, None),
        (f"CLAUDE_CODE_OAUTH_TOKEN={TOKEN}", "setup_token", TOKEN, None),
        (f"ANTHROPIC_AUTH_TOKEN={GRANT}\nAPI_KEY={KEY}", "api_key", KEY, None),
        (json.dumps({"env": {"ANTHROPIC_API_KEY": KEY}}), "api_key", KEY, None),
    ],
    ids=lambda _: "",
)
def test_the_content_tells_the_kind(content, kind, secret, bearer):
    found = find(content)
    assert (found.kind, found.secret, found.settings.get("bearer")) == (kind, secret, bearer)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (f"{KEY}\n\n{KEY}2\n", "more than one key"),
        (GRANT, "grant"),
        (f"ANTHROPIC_API_KEY={GRANT}", "grant"),
        ("sk-ant-ort01-fake-1234", "refresh token"),
        ("API_KEY=fake-of-another-service", "sets no Anthropic credential"),
        (f"ANTHROPIC_API_KEY={KEY}\nfake-rest", "line 2 is no NAME=value; a line break may"),
        ("ANTHROPIC_API_KEY=$(pass show key)", "only refers to a secret"),
        ("ANTHROPIC_API_KEY=op://work/key", "only refers to a secret"),
        ("ANTHROPIC_API_KEY=$(op read x)", "password manager"),
        (f"PORT=80\nCLAUDE_API_KEY={KEY}", "the key on line 2, paste it"),
        (f'{{"primaryApiKey": "{KEY}"}}', "the key on line 1, paste it"),
        ("ANTHROPIC_API_KEY=${SHELL_KEY}", "only refers to a secret"),
        ("A=xx\n" + "A=${A}${A}\n" * 60, "sets no Anthropic credential"),
        ('{"claudeAiOauth": {"accessToken": "fake-1234"}}', "authctl use claude-code"),
        ('{"accessToken": "fake-1234", "subscriptionType": "max"}', "authctl use claude-code"),
        ('{"access_token": "fake-1234"\n', "not valid JSON"),
        (b"PK\x03\x04\0\0\xff", "not plain text"),
        ("{\\rtf1 " + KEY + "}", "plain text"),
        ("AWS_A=1\n" * 2001, "more than 2000 variables"),
        (f"\n# caf\xe9\nAPI_KEY={KEY}".encode("cp1252"), "line 2 is not UTF-8; save it as UTF-8"),
        (f"API_KEY={KEY}".encode("utf-16"), "save it as UTF-8"),
        ("#" * (MAX_FILE + 1), "larger than 128 KiB"),
    ],
    ids=lambda _: "",
)
def test_what_cannot_be_imported_is_named(content, cause, monkeypatch):
    monkeypatch.setenv("SHELL_KEY", KEY)
    assert cause in str(find(content))


def test_the_shells_key_is_stored_checked_and_replaced_only_on_request(home, standin):
    old, new = standin.add_key(), standin.add_key()
    shell = {"ANTHROPIC_BASE_URL": standin.url, "ANTHROPIC_API_KEY": old}
    assert "The API accepted it" in home.run("import", "--as", "work", env=shell).stderr
    shell["ANTHROPIC_API_KEY"] = new
    assert home.run("import", "--as", "work", env=shell, code=1).stderr.count("--replace") == 1
    mistyped = shell | {"ANTHROPIC_API_KEY": KEY}
    assert "401" in home.run("import", "--as", "work", "--replace", env=mistyped, code=1).stderr
    assert headers(home, "work")["x-api-key"] == old
    home.run("import", "--as", "work", "--replace", env=shell)
    assert headers(home, "work")["x-api-key"] == new
    home.run("import", "--no-check", env=mistyped)
    assert headers(home, "imported")["x-api-key"] == KEY


def test_a_gateways_token_stays_a_bearer_token_without_the_oauth_beta(home, standin):
    token = standin.add_key("fake-gateway-token")
    home.run("import", env={"ANTHROPIC_BASE_URL": standin.url, "ANTHROPIC_AUTH_TOKEN": token})
    sent = headers(home, "imported")
    assert sent["authorization"] == f"Bearer {token}"
    assert not sent.keys() & {"x-api-key", "anthropic-beta"}


def test_nothing_is_taken_from_a_grant_or_an_unnamed_env_file(home):
    home.write(".env", f"ANTHROPIC_API_KEY={KEY}")
    said = home.run("import", env={"ANTHROPIC_API_KEY": GRANT}, code=1).stderr
    assert "only a grant" in said and "authctl import .env" in said
    assert "cannot be read" in home.run("import", "absent.env", code=1).stderr
    assert "FILE is a secret" in home.run("import", KEY, code=2).stderr
    assert not home.is_listening()


def test_files_and_stdin(home, standin):
    key = standin.add_key()
    standin.add_key(TOKEN)
    text = f"ANTHROPIC_API_KEY={key}\r\nANTHROPIC_BASE_URL={standin.url}\r\n"
    home.write(".env", codecs.BOM_UTF8 + text.encode())
    assert standin.url in home.run("import", ".env", "--as", "env-file").stderr
    home.run("import", "-", "--as", "piped", "--base-url", standin.url, input=key)
    assert headers(home, "env-file")["x-api-key"] == headers(home, "piped")["x-api-key"] == key
    words = ("import", home.write("token.txt", TOKEN), "--base-url", standin.url)
    assert "--yes" in home.run(*words, code=1).stderr
    home.run(*words, "--yes")
    assert home.profile("imported")["kind"] == "setup_token"


def test_a_cloud_comes_from_the_shell_or_a_file(home):
    cloud = {"CLAUDE_CODE_USE_FOUNDRY": "1", "ANTHROPIC_FOUNDRY_RESOURCE": "acme"}
    cloud["ANTHROPIC_FOUNDRY_API_KEY"] = "fake-azure-key"
    home.run("import", "--no-check", env=cloud)
    file = home.write("cloud.env", "".join(f"{name}={value}\n" for name, value in cloud.items()))
    home.run("import", file, "--as", "second", "--no-check")
    for name in ("foundry", "second"):
        profile = home.profile(name)
        assert (profile["kind"], profile["state"]) == ("foundry", "ready")
        assert profile["base_url"].startswith("https://acme.")


def test_a_bundle_is_taken_over_only_after_a_yes(home, standin):
    file = home.write("bundle.json", json.dumps(standin.issue()))
    before = file.read_bytes()
    words = ("import", file, "--base-url", standin.url, "--token-url", standin.token_url)
    assert "--client-id" in home.run(*words, "--yes", code=1).stderr
    words += ("--client-id", standin.client_id)
    said = home.run(*words, code=1).stderr
    assert "takes over a rotating token" in said and "--yes" in said
    assert not profiles(home) and file.read_bytes() == before
    said = home.run(*words, "--yes").stderr
    assert said.index("takes over") < said.index("Stored") < said.index(f"no longer in {file}")
    home.run("refresh")
    home.run("status", "--probe", "--check")


def test_an_address_in_another_yaml_section_is_a_doubt():
    found = find(f"a:\n  ANTHROPIC_API_KEY: {KEY}\nb:\n  ANTHROPIC_BASE_URL: {URL}\n")
    assert "line 4 sets ANTHROPIC_BASE_URL" in found.doubts


def test_a_bundle_with_short_names_and_comments_is_taken_over(home, standin):
    tokens = standin.issue()
    text = f"""{{"access": "{tokens["access_token"]}", // short-lived
        "refresh": "{tokens["refresh_token"]}", "expires_at": {tokens["expires_at"]},}}"""
    file = home.write("bundle.json", text)
    issuer = ("--token-url", standin.token_url, "--client-id", standin.client_id)
    home.run("import", file, "--base-url", standin.url, *issuer, "--yes")
    assert file.read_text() == text.replace(tokens["refresh_token"], "")
    home.run("refresh")
    assert standin.counts["refreshes"] == 1


def test_an_export_is_told_by_its_content(home, standin):
    key = home.add_key(standin)
    home.run("export", "moved.txt", input="a long passphrase")
    home.run("remove", "work", "--yes")
    assert "its own names" in home.run("import", "moved.txt", "--as", "other", code=2).stderr
    archive = (home.path / "moved.txt").read_bytes()
    assert "not piped" in home.run("import", "-", input=archive, code=1).stderr
    assert (
        "Active profile: work" in home.run("import", "moved.txt", input="a long passphrase").stderr
    )
    assert headers(home, "work")["x-api-key"] == key


def test_an_ant_login_that_the_sdk_accepts_is_served_and_renewed_alike(home, standin):
    from anthropic import AnthropicError
    from anthropic.lib.credentials import CredentialsFile

    _, file = write_ant(home, standin, workspace_id="wrkspc_1")
    file.chmod(0o600)
    sdk = CredentialsFile()
    token = sdk(force_refresh=True).token
    sdk.close()
    home.run("import", "--yes")
    expected = {"authorization": f"Bearer {token}", **sdk.extra_headers()}
    assert headers(home, "ant-default").items() >= expected.items()
    home.run("refresh")
    theirs, ours = [request for request in standin.requests if "oauth/token" in request.path]
    for name in ("content-type", "anthropic-beta"):
        assert ours.header(name) == theirs.header(name)
    assert ours.path == theirs.path
    with pytest.raises(AnthropicError, match="refresh_token"):
        CredentialsFile()(force_refresh=True)
    assert not standin.counts["reused"]
    home.run("status", "--probe", "--check")


def test_one_bad_ant_profile_does_not_stop_the_others(home, standin):
    write_ant(home, standin, "a")
    write_ant(home, standin, "sidecar", auth={"client_id": None})
    write_ant(home, standin, "newer", version="2.0")
    active, _ = write_ant(home, standin, "z")
    home.write(".config/anthropic/active_config", "z\r\n")
    said = home.run("import", ".config/anthropic", "--yes", code=1).stderr
    assert "another program renews it" in said and "newer format" in said
    assert profiles(home) == {"ant-a", "ant-z"}
    assert home.call("token")["token"] == active["access_token"]


def test_an_ant_profile_is_found_by_either_file_or_by_its_variable(home, standin):
    write_ant(home, standin)
    for name, words, env in [
        ("one", [".config/anthropic/configs/one.json"], {}),
        ("two", [".config/anthropic/credentials/two.json"], {}),
        ("three", [], {"ANTHROPIC_PROFILE": "three"}),
    ]:
        bundle, _ = write_ant(home, standin, name)
        home.run("import", *words, "--as", name, "--yes", env=env)
        assert home.call("token", profile=name)["token"] == bundle["access_token"]


def test_an_ant_federation_profile_needs_no_takeover(home, standin):
    identity = home.write("id-token", standin.issuer.identity_token())
    auth = {"type": "oidc_federation", "federation_rule_id": "fdrl_1"}
    auth["identity_token"] = {"source": "file", "path": identity.name}
    write_ant(home, standin, "ci", auth, organization_id="org-1")
    home.run("import")
    home.run("status", "--probe", "--check")
    assert home.profile("ant-ci")["kind"] == "federation"


def test_a_login_renewed_while_the_question_is_open_is_the_one_taken(home, standin):
    write_ant(home, standin)
    with authctl(home, "import") as terminal:
        terminal.answer(r"Take it over\? \[y/N\] ")
        terminal.finish(1)
    assert not profiles(home)
    with authctl(home, "import") as terminal:
        terminal.expect(r"Take it over\? ")
        newer, _ = write_ant(home, standin)
        terminal.type("y\r")
        terminal.finish()
    assert home.call("token")["token"] == newer["access_token"]
