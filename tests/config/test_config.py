import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from authctl import AuthctlError
from authctl.common.text import decode
from authctld.config import schema
from authctld.config.edit import edited
from authctld.config.parse import parse
from authctld.credentials.kinds.table import CONFIG_KEYS

CLEAN = """\
# mine
default_profile = "work"  # why

[profiles.work]
kind = "api_key"
base_url = "${URL:-https://example.com}"
headers = { X-Team = "${TEAM}" }
"""


def read(text, **environment):
    return parse(text, CONFIG_KEYS, {"TEAM": "a", **environment})


def test_variables_expand():
    assert read(CLEAN).profiles["work"].base_url == "https://example.com"
    work = read(CLEAN, URL="https://b.example/").profiles["work"]
    assert (work.base_url, work.headers) == ("https://b.example", {"x-team": "a"})


def test_an_unset_variable_spoils_only_its_profile():
    assert parse(CLEAN, CONFIG_KEYS, {}).profiles["work"].unset == "TEAM"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", " \xa0\n\t").encode(),
        CLEAN.replace('"api_key"', '" API_KEY "').encode(),
    ],
)
def test_it_reads_the_same_however_it_was_saved(data):
    assert read(decode(data)) == read(CLEAN)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        (
            'bse_url = "x"',
            "line 8, profiles.work.bse_url is not a known key .did you mean base_url",
        ),
        ('[network]\nHTTPS_PROXY = "x"', "line 9, .*did you mean proxy"),
        ('command = ["pass"]', "line 8, .* of kind api_key, but of: command"),
        ("allow_subscription = true", "line 8, .* belongs at the top"),
        ('fallback = [\n"nobody"]', "line 8, profiles.work.fallback names nobody, which is not"),
        ('[profiles.b]\nkind = "api_key"\nbase_url = "http://x"', "line 10, profiles.b.base_url"),
        ("[profiles.b]", "line 8, profiles.b.kind must be one of"),
        ('[profiles.claude-code]\nrefresh = "direct"', "line 8, .* needs client_id"),
        ('params = { a = "x\\r\\ny" }', "line 8, profiles.work.params.a must be one line"),
        ("key = sk-ant-api03-fake-bare", "not valid TOML.*line 8"),
        ("key = \u201cx\u201d", "straight quotes"),
    ],
)
def test_an_error_gives_the_line_and_key_but_no_value(addition, message):
    with pytest.raises(AuthctlError, match=message) as caught:
        read(CLEAN + addition)
    assert "fake-" not in str(caught.value)


def test_a_broken_edit_keeps_the_last_good_config_and_is_never_overwritten(home, standin):
    key = home.add_key(standin)
    good = home.config.read_text()
    home.config.write_text(broken := good + "oops = 1\n")
    assert home.run("token").stdout.strip() == key
    assert "profiles.work.oops" in home.run("status").stdout
    home.run("use", "auto", code=1)
    assert home.config.read_text() == broken
    home.stop_daemon()
    assert "profiles.work.oops" in home.run("token", code=1).stderr
    home.config.write_text(good)
    assert home.run("token").stdout.strip() == key


def test_a_newer_config_is_refused_untouched(home):
    home.write_config(text := "version = 2\nfuture = true\n")
    assert "upgrade authctl" in home.run("use", "auto", code=1).stderr
    assert home.config.read_text() == text


def test_commands_keep_comments_line_ends_and_a_symlink(home, standin):
    real = home.write("dotfiles/authctl.toml", CLEAN.replace("\n", "\r\n").encode("utf-8-sig"))
    home.config.parent.mkdir(parents=True)
    home.config.symlink_to(real)
    home.add_key(standin, "new")
    home.run("use", "new")
    assert real.read_bytes().startswith(b'# mine\r\ndefault_profile = "new"  # why\r\n')
    assert b"${TEAM}" in real.read_bytes()


def test_a_key_can_come_from_the_daemons_environment(home):
    home.write_config('[profiles.ci]\nkind = "api_key"\nkey = "${CI_KEY}"')
    assert "${CI_KEY}" in home.profile("ci")["reason"]
    home.stop_daemon()
    home.start_daemon({"CI_KEY": "sk-ant-api03-fake-from-ci"})
    assert home.run("token").stdout == "sk-ant-api03-fake-from-ci\n"


def test_a_top_level_key_is_added_above_the_tables():
    text = edited('[profiles.a]\nkind = "api_key"\n', {("default_profile",): "a"})
    assert read(text).default_profile == "a"


@pytest.mark.parametrize("path", [("default_profile",), ("profiles", "a", "base_url")])
def test_a_new_key_does_not_part_a_table_from_its_comment(path):
    tables = [f'# about {name}\n[profiles.{name}]\nkind = "api_key"\n' for name in "ab"]
    after = edited("\n".join(tables), {path: "x"})
    assert all(table in after for table in tables)
    assert after.count("#") == 2


def test_removing_a_profile_keeps_the_comment_on_the_next():
    rest = '# the spare\n# ask Ann\n[profiles.b]\nkind = "api_key"\n'
    assert edited(f'[profiles.a]\nkind = "api_key"\n\n{rest}', {("profiles", "a"): None}) == rest


@pytest.mark.parametrize(
    "text",
    [
        'profiles.a.kind = "api_key"\ndefault_profile = "a"\nprofiles.b.kind = "api_key"\n',
        '[profiles]\na.kind = "api_key"\na.headers.x = "1"\nb = { kind = "api_key" }\n',
    ],
)
def test_an_edit_among_dotted_keys_moves_no_other_key(text):
    new = {("profiles", "a", "params", "y"): "2", ("profiles", "c", "kind"): "api_key"}
    before, after = read(text), read(edited(text, new))
    assert after.profiles["a"].params == {"y": "2"}
    assert after.profiles.keys() - before.profiles.keys() == {"c"}
    assert after.profiles["b"] == before.profiles["b"]
    assert after.default_profile == before.default_profile


@pytest.mark.parametrize("url", ["http://proxy:port", "http://[proxy", "http://:3128"])
def test_a_proxy_that_cannot_be_dialled_is_refused(url):
    with pytest.raises(AuthctlError, match="line 2, network.proxy must be a URL"):
        read(f'[network]\nproxy = "{url}"')


def test_no_depth_of_nesting_gets_past_the_parser():
    for depth in range(100, 600):
        with pytest.raises(AuthctlError):
            read(f"default_model = {'[' * depth}{']' * depth}")


@given(st.text(st.characters(categories=["L", "N", "P", "S"]) | st.sampled_from("${}"), min_size=1))
@example("${")
@example("$${A:-${B}}")
def test_text_from_a_command_stays_text(text):
    assert read(edited(CLEAN, {("aliases", text): text})).aliases == {text: text}


KEYS = sorted({*schema.TOP, *schema.PROFILE, *(k for t in CONFIG_KEYS.values() for k in t.fields)})
VALUES = ["1", "-1", "nan", "true", '""', '"x"', '"https://[x"', "[]", '["a", 1]', "{}", "{a = 1}"]
LINES = st.one_of(
    st.builds("{} = {}".format, st.sampled_from(KEYS), st.sampled_from(VALUES)),
    st.builds('[profiles.a]\nkind = "{}"'.format, st.sampled_from(list(CONFIG_KEYS))),
    st.sampled_from(["[network]", "[models.m]", "[folders]", "[[profiles]]", "[profiles.env]"]),
    st.text(max_size=10),
)


@given(st.lists(LINES, max_size=4))
def test_any_text_is_a_config_or_a_clear_error(lines):
    try:
        assert "env" in read("\n".join(lines)).profiles
    except AuthctlError as error:
        assert error.code == "bad_config"
