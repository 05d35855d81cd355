"""Say which profile is active, and why."""

from authctl.cli.terminal import say
from authctl.common.codes import Code
from authctl.common.messages.lookup import ProfileStatus, Status, get_status
from authctl.common.reasons import why
from authctl.connection import call
from authctl.errors import AuthctlError
from authctl.lookup import selection
from authctl.run.overrides import around_the_choice


def status_here() -> Status:
    """Return the status, with the profile that this shell and this folder select."""
    return call(get_status, **selection(None))


def profiles() -> dict[str, ProfileStatus]:
    return {each["name"]: each for each in call(get_status)["profiles"]}


def problems(status: Status, *codes: Code) -> list[AuthctlError]:
    return [AuthctlError(**each) for each in status["problems"] if each["code"] in codes]


def announce(changed: str | None = None) -> None:
    """Say which profile is active after a change. The user may want to try `changed`.

    It never suggests `use` in place of an active profile: pasted, that would move a bill.
    """
    status = status_here()
    if any(each["name"] == changed and "shared" in each for each in status["profiles"]):
        for problem in problems(status, "vault"):
            say(str(problem))  # such as that the other machines still have the old secret
    if (selected := status["selected"]) is None:
        found = problems(
            status, "ambiguous", "missing", "not_enabled", "unbound", "unknown_profile"
        )
        problem = found[0] if found else AuthctlError(**status["problems"][0])
        if changed and problem.has_code("ambiguous", "missing"):
            problem.fix = f"authctl use {changed}"
        say(f"No active profile: {problem}")
        return
    active = selected["profile"]
    say(f"Active profile: {active} ({why(selected['why'], selected['folder'])})")
    if other := selected.get("stand_in"):
        say(f"For now its fallback {other} is used by the proxy.")
    for each in status["profiles"]:
        if each["name"] in (active, changed) and each["state"] != "ready":
            fix = f" Run: {each['fix']}" if each["fix"] else ""
            say(f"{each['name']} is not ready: {each['reason']}.{fix}")
    for bypass in around_the_choice(selected):
        say(f"But {bypass['message']}. Run: {bypass['fix']}")
    if changed and changed != active:
        say(f"To use {changed} for one command, pass -p {changed}.")
