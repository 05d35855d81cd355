"""The wizard in a real terminal, and the check that `add` makes."""

import json
import signal
import sys
import tomllib

import pytest

from authctl.cli.commands.setup import better_holders
from authctl.standin import Reply
from harness import claude
from harness.keyring import Desktop
from harness.pty import CTRL_C, CTRL_D, authctl

WRONG_KEY = "sk-ant-api03-fake-mistyped"
TOKEN = "sk-ant-oat01-fake-" + "t" * 80
HIDDEN = r"\(hidden\): "
MENU = r"Choose \[\d+\]: "
# It does to the daemon what systemd would, once there are units.
SYSTEMCTL = f"""#!/bin/sh
[ "$2" = start ] && setsid '{sys.executable}' -m authctld </dev/null >/dev/null 2>&1 &
exit 0
"""
LOGINCTL = """#!/bin/sh
[ "$2" = enable-linger ] && touch ~/lingers
[ -e ~/lingers ] && echo Linger=yes
exit 0
"""


@pytest.fixture
def wizard(home, standin):
    home.program("systemctl", "#!/bin/sh\nexit 1\n")
    home.program("loginctl", LOGINCTL)

    def start(shows_secrets=False, **env):
        env = {"ANTHROPIC_BASE_URL": standin.url, **env}
        return authctl(home, "setup", env=env, shows_secrets=shows_secrets)

    return start


def paste(terminal, secret, name=""):
    terminal.answer(r"which ANTHROPIC_BASE_URL names\? \[Y/n\] ")
    terminal.answer(HIDDEN, secret)
    terminal.answer(r"Name for this profile \[\S+\]: ", name)


def skip_model(terminal):
    terminal.expect("Which model")
    terminal.answer(MENU)


def take_the_rest_as_offered(terminal):
    skip_model(terminal)
    terminal.answer(r"nobody logged in\? \[y/N\] ")
    return terminal.finish()


def config(home):
    return tomllib.loads(home.config.read_text())


def test_a_new_user_ends_with_a_tested_key_a_model_and_the_service(home, standin, wizard):
    home.program("systemctl", SYSTEMCTL)
    key = standin.add_key()
    with wizard() as terminal:
        terminal.expect("No credential was found")
        terminal.answer(r"1\. Paste an API key[^$]*" + MENU, "9")
        terminal.answer("Type a number[^$]*" + MENU)
        paste(terminal, WRONG_KEY)
        terminal.expect("That did not work.*401")
        terminal.answer(MENU)
        paste(terminal, key, "my key")
        terminal.answer(r"Try again[^$]*\[work\]: ")
        terminal.expect("The API accepted it")
        number, model = terminal.expect(r"(\d+)\. (claude-haiku\S+)").groups()
        terminal.answer(MENU, number)
        terminal.answer(r"nobody logged in\? \[y/N\] ", "perhaps")
        terminal.answer(r"Type y or n[^$]*\[y/N\] ", "Y")
        terminal.answer(r"Install the service\? \[Y/n\] ")
        terminal.expect("Lingering is on")
        assert "Active profile: work" in terminal.finish()
    assert (home.path / ".config/systemd/user/authctld.service").exists()
    assert home.call("token")["token"] == key
    assert config(home)["profiles"]["work"]["default_model"] == model
    home.run("ask", "Hello")
    assert json.loads(standin.requests[-1].body)["model"] == model


def test_a_second_run_on_enter_alone_changes_nothing(home, standin, wizard):
    key = home.add_key(standin)
    before = home.config.read_bytes()
    with wizard(ANTHROPIC_API_KEY=standin.add_key()) as terminal:
        terminal.answer(MENU)
        terminal.expect("Testing work: the API accepted it")
        assert "any client starts the daemon" in take_the_rest_as_offered(terminal)
    assert (home.config.read_bytes(), home.call("token")["token"]) == (before, key)


def test_what_is_on_the_machine_is_shown_and_the_payer_changes_only_on_a_yes(home, standin, wizard):
    home.add_key(standin)
    key = standin.add_key()
    home.write(".env", f"ANTHROPIC_API_KEY={key}\nANTHROPIC_BASE_URL={standin.url}\n")
    home.write(".config/anthropic/configs/default.json", "{")
    for name, answer, payer in [("work-2", "n", "work"), ("work-3", "", "work-3")]:
        with wizard(ANTHROPIC_API_KEY=WRONG_KEY) as terminal:
            terminal.expect("Cannot use the ant profile default.*not valid JSON")
            terminal.expect("Import ANTHROPIC_API_KEY in this shell")
            terminal.choose(rf"Import ANTHROPIC_API_KEY in \.env \(api_key, for {standin.url}\)")
            terminal.answer(rf"\[{name}\]: ")
            terminal.answer(r"the default instead\? \[Y/n\] ", answer)
            assert f"Active profile: {payer}" in take_the_rest_as_offered(terminal)
        assert home.call("token", profile=name)["token"] == key


def test_a_profile_that_fails_its_test_leads_back_to_the_choice(home, standin, wizard):
    standin.revoke_key(home.add_key(standin))
    key = standin.add_key()
    with wizard() as terminal:
        terminal.choose("The profile work")
        terminal.expect("authctl add work --replace")
        terminal.answer(r"anyway\? \[y/N\] ")
        terminal.answer(MENU)
        paste(terminal, key, "work")
        terminal.answer(r"Replace its secret\? \[y/N\] ", "y")
        take_the_rest_as_offered(terminal)
    assert home.call("token")["token"] == key


def test_claude_setup_token_is_run_and_its_token_used_only_after_a_yes(home, standin, wizard):
    standin.add_key(TOKEN)
    home.program("claude", f'#!/bin/sh\necho "$* gave {TOKEN} with [$ANTHROPIC_BASE_URL]"\n')
    with wizard(shows_secrets=True) as terminal:
        terminal.choose("Run `claude setup-token`")
        paste(terminal, terminal.expect(r"setup-token gave (\S+) with \[\]")[1])
        terminal.expect("not Anthropic's permission")
        assert not standin.requests
        terminal.answer(r"anyway\? \[y/N\] ", "y")
        assert take_the_rest_as_offered(terminal).count(TOKEN) == 1
    assert home.call("token")["token"] == TOKEN
    assert home.profile("personal")["kind"] == "setup_token"


def test_claude_codes_login_is_not_even_tested_without_a_yes(home, standin, wizard):
    file = home.write(".claude/.credentials.json", "")
    claude.write_login(file, standin.issue(prefix=claude.PREFIX))
    home.write_config(f'[profiles.claude-code]\nbase_url = "{standin.url}"\n')
    with wizard() as terminal:
        for answer in "ny":
            terminal.choose("Claude Code's login")
            terminal.expect(r"anyway\? \[y/N\] ")
            assert not standin.requests
            terminal.type(f"{answer}\r")
        assert "Active profile: claude-code" in take_the_rest_as_offered(terminal)


def test_the_answer_about_unattended_jobs_picks_the_key_holder(home, standin, wizard, monkeypatch):
    with Desktop(home, monkeypatch) as desktop:
        key = home.add_key(standin)
        desktop.log_in()
        for unattended, offered, answer, holder in [
            ("n", "keyring", "", "keyring"),
            ("y", "file", "n", "keyring"),
            ("y", "file", "", "file"),
        ]:
            with wizard() as terminal:
                terminal.answer(MENU)
                skip_model(terminal)
                terminal.answer(r"nobody logged in\? \[y/N\] ", unattended)
                terminal.answer(rf"key to {offered}\? \[Y/n\] ", answer)
                assert ("The key stays" in terminal.finish()) == (answer == "n")
            assert home.status()["store"]["key_holder"] == holder
    home.stop_daemon()  # a reboot, with nobody logged in
    assert home.call("token")["token"] == key


@pytest.mark.parametrize(
    ("current", "attended", "unattended"),
    [
        ("keyring", [], ["systemd", "file"]),
        ("passphrase", [], ["systemd", "file"]),
        ("systemd", [], []),
        ("file", ["keyring"], ["systemd"]),
    ],
)
def test_which_holders_are_offered(current, attended, unattended):
    assert better_holders(current, False) == attended
    assert better_holders(current, True) == unattended


def test_a_failure_of_the_models_or_the_service_does_not_end_it(home, standin, wizard):
    home.add_key(standin)
    home.program("systemctl", '#!/bin/sh\n[ "$2" != enable ]\n')
    standin.script("/v1/models", Reply(200, {}), *[Reply(403, {})] * 3)
    with wizard() as terminal:
        terminal.answer(MENU)
        terminal.expect("The models could not be listed")
        terminal.answer(r"nobody logged in\? \[y/N\] ")
        terminal.answer(r"Install the service\? \[Y/n\] ")
        terminal.expect("The service was not installed")
        assert "Active profile: work" in terminal.finish()


def test_leaving_or_having_no_terminal_changes_nothing(home, wizard):
    for keystroke, code in [(CTRL_C, -signal.SIGINT), (CTRL_D, 1)]:
        with wizard() as terminal:
            terminal.expect(MENU)
            terminal.type(keystroke)
            terminal.finish(code)
    said = home.run("setup", input="1\n", env={"ANTHROPIC_API_KEY": WRONG_KEY}, code=1).stderr
    assert "needs a terminal" in said and "authctl import --as work" in said
    assert not home.config.exists()


def test_add_stores_a_key_that_cannot_be_checked_and_says_so(home, standin):
    words = ("add", "work", "--base-url", standin.url, "--replace")
    for reply in (Reply(503, {}), Reply(200, b"<html>Sign in to the Wi-Fi</html>")):
        home.run("remove", "work", "--yes", code=None)
        standin.script("/v1/models", reply)
        assert "could not check it" in home.run(*words, input=standin.add_key()).stderr
        assert home.profile("work")["verified_at"] is None
    asked = len(standin.requests)
    home.run(*words, "--no-check", "--set", "default_model=2030-01-31", input=WRONG_KEY)
    assert len(standin.requests) == asked
    assert config(home)["profiles"]["work"]["default_model"] == "2030-01-31"


def test_replacing_a_clouds_key_never_just_drops_it(home, standin):
    words = ("add", "azure", "--kind", "foundry", "--base-url", standin.url, "--replace")
    home.run(*words, "--with-key", input="fake-old-key")
    assert "is empty" in home.run(*words, code=1).stderr
    assert home.call("token")["token"] == "fake-old-key"
    home.run(*words, input="fake-new-key")
    assert home.call("token")["token"] == "fake-new-key"
