"""The first steps: the `setup` wizard, and `demo`."""

from argparse import Namespace

from authctl import service
from authctl.cli import payer, setup_credential
from authctl.cli.command import command
from authctl.cli.commands.models import fetch_models
from authctl.cli.commands.profiles import choose
from authctl.cli.commands.service import install
from authctl.cli.commands.store import move_key
from authctl.cli.terminal import confirm, interactive, pick, say
from authctl.common.messages.lookup import Status, get_status
from authctl.common.messages.profiles import profile_probe, profile_set
from authctl.common.messages.store import store_holders, store_state
from authctl.connection import call
from authctl.errors import AuthctlError


@command("setup", "authctl setup")
def _setup(args: Namespace) -> int:
    if not interactive():
        _explain(_status())
        return 1
    while (name := _working_credential()) is None:
        say()
    choose_model(name)
    say()
    unattended = confirm("Will jobs run unattended, after a reboot with nobody logged in?")
    choose_key_holder(unattended)
    say()
    offer_service(unattended)
    say()
    payer.announce(name)
    say('Try it: authctl ask "Hello"\nRun a tool that never sees the key: authctl run -- TOOL')
    return 0


def _status() -> Status:
    status = payer.status_here()
    for problem in payer.problems(status, "bad_config", "locked"):
        raise problem
    return status


def _explain(status: Status) -> None:
    found, unusable = setup_credential.survey(status)
    say("The wizard needs a terminal, so nothing was changed. Run one of these instead:\n")
    commands = {"authctl add work < FILE": "Store an API key (recommended)"}
    for way in found:
        commands.setdefault(way.command, way.label)
    for line, label in commands.items():
        say(f"  {line}\n      {label}")
    say("\nThen test it, and keep the daemon running:\n")
    say("  authctl status --probe --check\n  authctl service install")
    for problem in unusable:
        say(f"\nCannot use {problem}.")


def _working_credential() -> str | None:
    status = _status()
    try:
        name = setup_credential.obtain(status)
        if payer.profiles()[name]["state"] == "not_enabled":  # even a test sends the token
            choose(name)
        if not _passes_test(name):
            return None
        _make_default(name)
    except AuthctlError as error:
        if error.code == "cancelled":
            raise
        # The daemon's words for a refusal name a flag of `add`.
        refused = "the API refused it (401), so nothing was stored"
        say(f"That did not work: {refused if error.code == 'rejected' else error}.")
        return None
    return name


def _passes_test(name: str) -> bool:
    verdict = call(profile_probe, name=name)
    say(f"Testing {name}: {verdict['words']}.")
    if verdict["accepted"]:
        return True
    profile = payer.profiles()[name]
    if profile["fix"]:
        say(f"To fix it, run: {profile['fix']}")
    unheard = verdict["status"] is None and profile["state"] == "ready"
    return confirm("Continue with it anyway?", default=unheard)


def _make_default(name: str) -> None:
    current = (selected := call(get_status)["selected"]) and selected["profile"]
    question = f"{current} is the default. Make {name} the default instead?"
    if not current or (current != name and confirm(question, default=True)):
        choose(name)


def choose_model(profile: str) -> None:
    try:
        models = fetch_models(profile)["models"]
    except AuthctlError as error:
        say(f"\nThe models could not be listed: {error.message}.")
        say(f"To choose one, run: authctl set {profile} default_model=MODEL")
        return
    if not models:
        return
    labels = [f"{model['id']}  {model.get('display_name') or ''}".rstrip() for model in models]
    question = f"\nWhich model should {profile} use when none is named?"
    index = pick(question, ["Leave that as it is", *labels])
    if index:
        # On the profile, since a gateway or a cloud has names of its own.
        call(profile_set, name=profile, settings={"default_model": models[index - 1]["id"]})


def better_holders(current: str, unattended: bool) -> list[str]:
    """The key holders that suit better than `current`, the best first."""
    if not unattended:
        # Any other holder was somebody's choice. A passphrase is never pressed on anyone.
        return ["keyring"] if current == "file" else []
    ranked = ["systemd", "file"]
    return ranked[: ranked.index(current)] if current in ranked else ranked


def choose_key_holder(unattended: bool) -> None:
    state = call(store_state)
    if state["problem"]:
        raise AuthctlError(**state["problem"])
    known = {holder["kind"]: holder for holder in call(store_holders)}
    current = known[state["key_holder"]]
    say(f"Key holder: {current['kind']}, which protects against {current['protects_against']}.")
    in_the_way = unattended and not current["unattended"]
    if in_the_way:
        say("After a reboot the store stays locked until you are back, so jobs would fail.")
    for kind in better_holders(current["kind"], unattended):
        if not known[kind]["available"]:
            continue
        say(f"The holder {kind} protects against {known[kind]['protects_against']}.")
        if confirm(f"Move the store's key to {kind}?", default=True):
            try:
                move_key(kind)
                return
            except AuthctlError as error:
                say(f"That did not work: {error}.")
    if in_the_way:
        say("The key stays where it is. To move it later, run: authctl store move file")
    else:
        say("To see the other holders, run: authctl store")


def offer_service(unattended: bool) -> None:
    if not service.is_available():
        say("No service manager answers here. None is needed: any client starts the daemon.")
        return
    if service.installed():
        wanted = confirm("The service is installed. Install it again?", default=unattended)
    else:
        say("As a service, the daemon starts by itself and renews logins while no tool runs.")
        wanted = confirm("Install the service?", default=True)
        if not wanted:
            say("Any client starts the daemon. For the service later, run: authctl service install")
    if wanted:
        try:
            install(unattended=unattended)
        except AuthctlError as error:
            say(f"The service was not installed: {error}.")


@command("demo", "authctl demo")
def _demo(args: Namespace) -> int:
    from authctl.demo.show import show

    return show()
