"""`import` never guesses which address a key goes to."""

import json
import subprocess
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from authctl.discover import sources
from authctl.discover.reading import text_of
from authctl.errors import AuthctlError
from harness.pty import authctl

URL, OTHER = "https://gateway.example", "https://other.example"
B, K = "ANTHROPIC_BASE_URL", "ANTHROPIC_API_KEY"
ZSHRC = f"""\
export {K}=fake-key-1
other() {{
  export {B}={OTHER}
  export ANTHROPIC_AUTH_TOKEN=fake-key-2
  claude "$@"
}}
"""


def find(text):
    found = sources.in_text(text_of(text.encode()), "file", None)[0]
    assert "fake-" not in str(found)
    return found


def doubts(text):
    """Why `import` would refuse or ask; empty if it would do neither."""
    found = find(text)
    return str(found) if isinstance(found, AuthctlError) else found.doubts


def paired(text):
    assert not doubts(text)
    found = find(text)
    return found.secret, found.settings.get("base_url")


@pytest.mark.parametrize(
    "text",
    [
        f"export A_B=1\nset -a\n{K}=fake-1\n{B}={URL}\nset +a",
        f'host=gateway.example\n{K}=fake-1\n{B}="https://$host"',
        f"g={URL}\nG={OTHER}\nexport {K}=fake-1\nexport {B}=${{g}}",
        f"export {K}=fake-0\nexport {K}=fake-1\nexport {B}={URL}\nexport {B}={URL}",
        f"Don't share\nTITLE=Bob's (dev)\nPASS=a{{b(c\n{K}=fake-1\n# {B}=x\n{B}={URL} # it's ours",
        f'export DB_PASSWORD=ab"c$(d\nA="x"(y\n{K}=fake-1\nB=`z\n{B}={URL}\nC="unclosed',
        json.dumps({"env": {K: "fake-1", B: URL}, "mcp": {"env": {K: "fake-1"}}}),
    ],
    ids=lambda _: "",
)
def test_plain_assignments_are_read_whatever_else_is_odd(text):
    assert paired(text) == ("fake-1", URL)


def test_a_scripts_lone_key_for_anthropic_needs_no_question():
    script = f'[ -z "$PS1" ] && return\nexport {K}=sk-ant-fake-1\nask() {{ curl -H "${K}"; }}'
    assert paired(script) == ("sk-ant-fake-1", None)


@pytest.mark.parametrize(
    "text",
    [
        ZSHRC,
        f"set -gx {K} fake-1",
        f"setenv {K} fake-1",
        f"export {K}=fake-1 {B}={URL}",
        f"work() {{\nexport {K}=sk-ant-fake-1\n}}\nhome() {{\nexport {K}=sk-ant-fake-2\n}}",
        "if x; then\nexport CLAUDE_CODE_USE_VERTEX=1\nfi\nexport CLOUD_ML_REGION=us-east5",
        "CLAUDE_CODE_USE_BEDROCK=1\nAWS_REGION=us-east-1\nAWS_PROFILE=$TEAM",
    ],
    ids=lambda _: "",
)
def test_what_only_a_shell_can_read_is_left_to_the_shell(text):
    assert "Source the file and run `authctl import`" in str(find(text))


@pytest.mark.parametrize(
    ("rest", "line"),
    [
        (f"function f {{\nexport {B}={URL}\n}}", 3),
        (f"f()\n(\nexport {B}={URL}\n)", 4),
        (f"f() {{\nA=a{{b}}c\nexport {B}={URL}\n}}", 4),
        (f"f() {{\necho }}\nexport {B}={URL}\n}}", 4),
        (f"f()\n  export {B}={URL}", 3),
        (f"x=`\nexport {B}={URL}\n`", 3),
        (f"x=$'a\nexport {B}={URL}\n'", 3),
        (f"A=$(x) && export {B}={URL}", 2),
        (f'{B}="{URL}', 2),
        (f'A="x\n{B}={URL}\nB="', 2),
        (f"[other]\nexport {B}={URL}", 3),
        (f"export ${{vendor}}_BASE_URL={URL}", 2),
        (f"export {B}={URL}\nunset -m 'ANTHROPIC_B*'", 2),
        (f"export {B.lower()}={URL}", 2),
        (f"export BASE_URL={URL}", 2),
        (f"setenv A b\nset {B} = {URL}", 3),
        (f"if x\nthen\nexport {B}={URL}\nfi", 4),
        (f"if x; then\nexport {B}={URL}", 3),
        (f"case $A in\na)\nexport {B}={URL}\n;;\nesac", 4),
        (f"while x; do\nexport {B}={URL}\ndone", 3),
        (f"[ -f x ] && export {B}={URL}", 2),
        (f"x ||\nexport {B}={URL}", 3),
        (f"export {B}={URL} | cat", 2),
        (f"(export {B}={URL}; claude)", 2),
        (f"alias c='{B}={URL} claude'", 2),
        (f"{B}={URL} claude", 2),
        (f"{B}={URL} \\\n  claude", 2),
        (f"env {B}={URL} claude", 2),
        (f"{B}={URL}", 2),
        (f"export {B}={OTHER}\nexport {B}={URL}", 2),
        (f"export {B}={URL}\nunset {B}", 2),
        (f"export {B}={URL}\nexport {K}=fake-2", 1),
        (f"export {B}={URL}\nexport ANTHROPIC_AUTH_TOKEN=fake-2", 3),
        (f"export {B}={URL}\nf() {{ unset {B}; }}", 3),
        (f"export {B}=$GATEWAY", 2),
        (f'export {B}="https://$(cat host)"', 2),
        (f"export {B}=${{{B}:-{URL}}}", 2),
        (f': "${{{B}:={URL}}}"', 2),
        (f"export {B}+=/v2", 2),
        (f"G={URL}\nif x; then G={OTHER}; fi\nexport {B}=$G", 4),
        (f"[ -f x ] || return\nexport {B}={URL}", 3),
        (f"cat > x <<'END'\nexport {B}={URL}\nEND", 3),
        (f"export ANTHROPIC_API_BASE={URL}", 2),
        (f"export ANTHROPIC_BASEURL={URL}", 2),
        ("export ANTHROPIC_UNIX_SOCKET=/run/a", 2),
        (f"{B}: {URL}", 2),
        (". ~/.gateway", 1),
        (f"function f\nset -gx {B} {URL}\nend", 3),
        (f"if a\nelse if b\nset -gx {B} {URL}\nend", 4),
        (f"test -f x; and set -gx {B} {URL}", 2),
        (f"set -lx {B} {URL}", 2),
        (f"set -gx {B} (cat host)", 2),
        (f"if ($?a) setenv {B} {URL}", 2),
        (f"if ($?a) then\nelse if ($?b) then\nsetenv {B} {URL}\nendif", 4),
        (f"function F {{\n$env:{B} = '{URL}'\n}}", 3),
        (f"Set-Item Env:{B} {URL}", 2),
        (f"$env:{B} = $gateway", 2),
        (f"if ($HOST == work) setenv {B} {URL}", 2),
        (f"for x (a b) export {B}={URL}", 2),
        (f"$env:{B} = '{URL}'\nRemove-Item Env:\\ANTHROPIC_*", 2),
        (f"if x; then exec claude; fi\nexport {B}={URL}", 3),
        (f"case $A in a) return;; esac\nexport {B}={URL}", 3),
        (f'IF "%1"=="" GOTO run\nset {B}={URL}', 3),
        (f"f() {{ x; }}\nx || {{ y; return; }}\nexport {B}={URL}", 4),
        (f"x && SHELL=/bin/zsh exec zsh\nexport {B}={URL}", 3),
        (f"x || builtin return\nexport {B}={URL}", 3),
        (f"export LITELLM_PROXY_URL={URL}", 2),
        (f"export {B}={URL}\nexport ANTHROPIC_AUTH_TOKEN=$(pass show gateway)", 3),
        (f"export {B}={URL}\nexport ANTHROPIC_AUTH_TOKEN=op://work/gateway", 3),
        (f"export {B}={URL}\nread -rs ANTHROPIC_AUTH_TOKEN < ~/.gateway", 3),
        (f"export {B}={URL}\nx && export ANTHROPIC_AUTH_TOKEN=fake-2", 3),
    ],
    ids=lambda _: "",
)
def test_what_is_not_certain_is_named_by_its_line(rest, line):
    assert f"line {line} sets" in doubts(f"export {K}=fake-1\n{rest}\n")


def test_json_settings_can_be_ambiguous_too():
    for text in (
        json.dumps({"env": {K: "fake-1"}, B: URL}),
        json.dumps({"env": {K: "fake-1", B: "${GATEWAY}"}}),
    ):
        assert f"sets {B}" in doubts(text)
    helped = {"apiKeyHelper": "~/gateway.sh", "env": {K: "fake-1", B: URL}}
    assert "apiKeyHelper" in str(find(json.dumps(helped)))
    assert paired(json.dumps(helped | {"env": {K: "fake-1"}})) == ("fake-1", None)


def test_the_shells_address_is_not_lent_to_a_files_key(monkeypatch):
    monkeypatch.setenv(B, URL)
    for text in "fake-1", f"{K}=fake-1":
        assert f"this shell sets {B}" in doubts(text)
    assert paired(f"{K}=sk-ant-fake-1") == ("sk-ant-fake-1", None)


def test_routing_is_honoured_or_named():
    vertex = "CLAUDE_CODE_USE_VERTEX=1\nCLOUD_ML_REGION=us-east5\n"
    by_model = {"4_5_SONNET": "claude-sonnet-4-5", "3_5_HAIKU": "claude-3-5-haiku"}
    by_model |= {"4_0_OPUS": "claude-opus-4", "HAIKU_4_5": "claude-haiku-4-5"}
    found = find(vertex + "".join(f"VERTEX_REGION_CLAUDE_{m}=europe-west1\n" for m in by_model))
    assert found.settings["model_regions"] == dict.fromkeys(by_model.values(), "europe-west1")
    assert not found.notes
    assert "line 3" in str(find(f"{vertex}x && VERTEX_REGION_CLAUDE_4_5_SONNET=europe-west1"))
    bedrock, key = "CLAUDE_CODE_USE_BEDROCK=1\nAWS_REGION=us-east-1\n", f"{K}=fake-1\n"
    for text, name in [
        (bedrock, "ANTHROPIC_SMALL_FAST_MODEL_AWS_REGION"),
        (bedrock, "AWS_USE_FIPS_ENDPOINT"),
        (vertex, B),
        (key, "ANTHROPIC_CUSTOM_HEADERS"),
        (key, "ANTHROPIC_BEDROCK_BASE_URL"),
        (key, "https_proxy"),
    ]:
        assert name.upper() in find(f"{text}{name}=x").notes[0]
    assert "CLAUDE_CODE_USE_ANTHROPIC_AWS" in str(find(f"{key}CLAUDE_CODE_USE_ANTHROPIC_AWS=1"))


SH = "export {}={}", "unset {}", ["f() {{\n{}\n}}", "if false; then\n{}\nfi", "(\n{}\n)"]
SH[2].extend(["false && {{\n{}\n}}", "{{\n{}\n}} | cat", "case a in b)\n{}\nesac", "true\n{}"])


def scripts(assign, unset, blocks):
    values = [(K, "fake-1"), (K, "fake-2"), (B, URL), (B, OTHER), ("A", '"it\'s }"')]
    simple = st.sampled_from([assign.format(*each) for each in values] + [unset.format(B)])
    nested = st.recursive(
        simple, lambda inner: st.builds(str.format, st.sampled_from(blocks), inner), max_leaves=3
    )
    return st.lists(simple | nested, max_size=4).map(
        lambda lines: "\n".join([assign.format(K, "fake-1"), *lines])
    )


@pytest.mark.parametrize(("shell", "language"), [("bash --norc", SH), ("zsh -f", SH)])
def test_a_pair_that_is_taken_is_the_one_that_the_real_shell_exports(shell, language):
    taken = []

    @settings(max_examples=60)
    @given(scripts(*language))
    def check(script):
        if not doubts(script):
            command = [*shell.split(), "-c", f'{script}\necho "${K} ${B}"']
            key, *url = subprocess.run(command, capture_output=True, text=True).stdout.split()
            assert paired(script) == (key, url[0] if url else None)
            taken.append(url)

    check()
    assert [] in taken and len(set(map(tuple, taken))) > 1


def test_a_script_is_refused_and_a_person_is_asked(home, standin):
    key = standin.add_key()
    file = home.write(".zshrc", f"export {K}={key}\nf() {{\nexport {B}={standin.url}\n}}")
    said = home.run("import", file, "--yes", code=1).stderr
    assert f"line 3 sets {B} in a file with shell commands" in said and "--base-url" in said
    two_keys = f"{K}=fake-1\n{B}={standin.url}\nANTHROPIC_AUTH_TOKEN=fake-2"
    said = home.run("import", "-", "--base-url", standin.url, input=two_keys, code=1).stderr
    assert "which credential is meant" in said
    with authctl(home, "import", file) as terminal:
        terminal.answer(r"(?s)3\. Cancel.*Choose \[3\]: ")
        terminal.finish(1)
    assert not standin.requests
    with authctl(home, "import", file) as terminal:
        terminal.answer(r"(?s)1\. https://api.anthropic.com.*Choose \[3\]: ", "2")
        terminal.expect(rf"(?s)will be sent to {standin.url}.*The API accepted it")
        terminal.finish()
    home.run("import", file, "--as", "named", "--base-url", standin.url)
    assert [request.header("x-api-key") for request in standin.requests] == [key, key]


def test_a_key_for_anthropic_does_not_inherit_the_address_of_the_profile_it_replaces(home, standin):
    home.add_key(standin)
    words = ("import", "--as", "work", "--replace")
    assert standin.url in home.run(*words, env={K: "sk-ant-fake-1234"}, code=1).stderr
    assert not standin.requests
    said = home.run(*words, env={K: standin.add_key("fake-gateway-key")}).stderr
    assert said.index(f"will be sent to {standin.url}") < said.index("The API accepted it")

    cloud = {"region": "us-east-1", "base_url": standin.url}
    home.call("profile.add", name="work", kind="bedrock", settings=cloud, replace=True)
    home.run(*words, "--no-check", "-", input="sk-ant-fake-1234")
    assert home.profile("work")["base_url"] == "https://api.anthropic.com"


def test_the_wizard_asks_too(home, standin):
    home.write(".env", f"{K}={standin.add_key()}\nif x; then\n{B}={standin.url}\nfi\n")
    with authctl(home, "setup") as terminal:
        terminal.choose(rf"Import {K} in \.env \(api_key\)")
        terminal.answer(r"Name for this profile \[work\]: ")
        terminal.answer(rf"(?s)line 3 sets {B}.*2\. {standin.url}.*Choose \[3\]: ", "2")
        terminal.expect("The API accepted it")


def test_vertex_regions_by_model_reach_the_profile(home):
    shell = {"CLAUDE_CODE_USE_VERTEX": "1", "CLOUD_ML_REGION": "us-east5"}
    home.run("import", env=shell | {"VERTEX_REGION_CLAUDE_4_5_SONNET": "europe-west1"})
    regions = tomllib.loads(home.config.read_text())["profiles"]["vertex"]["model_regions"]
    assert regions == {"claude-sonnet-4-5": "europe-west1"}
    home.run("import", "--replace", env=shell)
    assert "europe" not in home.config.read_text()
