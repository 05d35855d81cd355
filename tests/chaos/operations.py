"""What the user does. Each operation takes a profile's name, and tells the model what came of it.

Under a fault any of them may be refused, and must then change nothing.
"""

import shlex

from authctl.standin.exchange import api_error
from chaos.model import KEYS, LOGIN, accounts_in, promise
from chaos.world import UNSURE
from harness.home import wait_for
from harness.proxied import MESSAGES

BUDGET_CALLS = 4  # the last of them overruns the budget, as one request may


def after(code, before, wanted):
    """The values that are possible after a command that answered with `code`."""
    return {wanted} if code is None else before | {wanted} if code in UNSURE else before


def expect(world, code, *refusals):
    """With no fault, a command works, or gives one of the refusals that the model foresees."""
    assert world.damage.is_faulty or code in (None, *refusals), f"it was refused with {code}"


def add(world, name):
    profile = world.model.profiles[name]
    if None in profile.accounts:
        return replace(world, name)
    code, _ = world.ask("profile.add", **world.new_secret(name)[1])
    promise(1, code, f"a plain add has overwritten the secret of {name}")
    return expect(world, code, "exists")


def replace(world, name):
    profile, (account, fields) = world.model.profiles[name], world.new_secret(name)
    if profile.is_shared and not profile.is_hidden:
        world.model.publishable.add(account)
    code, _ = world.ask("profile.add", **fields, replace=True, check=True)
    profile.accounts = after(code, profile.accounts, account)
    expect(world, code, *["not_revealed"] * bool(profile.is_shared and profile.is_hidden))


def replace_unchecked(world, name):
    """The API is down as the new key is checked, so the model keeps a key that is stored."""
    if name == LOGIN or None in world.model.profiles[name].accounts:
        return replace(world, name)
    world.standin.script("/v1/models", api_error(503, "api_error", "down"))
    code, _ = world.ask("profile.add", **world.new_secret(name)[1], replace=True, check=True)
    return promise(1, code, f"a key that failed its check has replaced that of {name}")


def logout_unasked(world, name):
    _destroy_unasked(world, name, "profile.logout")


def remove_unasked(world, name):
    _destroy_unasked(world, name, "profile.remove")


def _destroy_unasked(world, name, op):
    if None not in world.model.profiles[name].accounts:
        code, _ = world.ask(op, name=name)
        promise(1, code, f"{op} has destroyed the only secret of {name} without --yes")
        is_shared = world.model.profiles[name].is_shared
        expect(world, code, "needs_confirmation", *["bad_input"] * bool(is_shared))


def logout(world, name):
    profile = world.model.profiles[name]
    code, _ = world.ask("profile.logout", name=name, yes=True)
    profile.accounts = after(code, profile.accounts, None)
    expect(world, code)


def share(world, name):
    profile = world.model.profiles[name]
    if not profile.is_hidden:
        world.model.publishable |= profile.accounts
    code, _ = world.ask("fleet.share", name=name)
    _note_sharing(profile, code, True)
    expect(
        world,
        code,
        *["not_revealed"] * bool(profile.is_hidden),
        *["missing"] * (None in profile.accounts),
    )


def leave(world, name):
    """This is the only machine, so it keeps the secret."""
    profile = world.model.profiles[name]
    code, _ = world.ask("fleet.leave", name=name, yes=True)
    expect(world, code, *["bad_input"] * (not profile.is_shared))
    _note_sharing(profile, code, False)


def _note_sharing(profile, code, wanted):
    possible = after(code, {profile.is_shared}, wanted)
    profile.is_shared = possible.pop() if len(possible) == 1 else None


def refresh(world, _name):
    """Returns the error's code, or None."""
    rotations = world.standin.counts["refreshes"]
    code, row = world.ask("profile.refresh", profile=LOGIN)
    if code is None and row["renewed"] and not world.daemons.is_disk_full:
        world.model.saved_rotations = rotations + 1
    return code


def reveal(world, name):
    """Returns the account whose secret was shown, if one was."""
    profile = world.model.profiles[name]
    code, result = world.ask("token", profile=name)
    if code:
        return None
    promise(2, not profile.is_hidden, f'{name} has reveal = "never", and its secret was shown')
    (account,) = accounts_in(result["token"])
    promise(3, account in profile.accounts, f"{name} gave {account}, not {profile.accounts}")
    world.model.unlogged_reveals += 1
    return account


def hide(world, name):
    with world.editing_config() as config:
        config["profiles"][name]["reveal"] = "never"
    world.model.profiles[name].is_hidden = True
    reveal(world, name)


def unhide(world, name):
    profile = world.model.profiles[name]
    if profile.is_hidden:
        with world.editing_config() as config:
            config["profiles"][name].pop("reveal", None)
        profile.is_hidden = None
        expect(world, world.ask("profile.trust", name=name)[0])


def use(world, name):
    code, _ = world.ask("profile.use", name=name)
    world.model.defaults = after(code, world.model.defaults, name)
    expect(world, code)


def run(world, name):
    """A tool under `authctl run` prints its environment and sends a message."""
    tool = (
        f'env; curl -sSf "$ANTHROPIC_BASE_URL{MESSAGES}" -H "x-api-key: $ANTHROPIC_API_KEY"'
        f" -H 'content-type: application/json' -d {shlex.quote(world.message(name))}"
    )
    choice = () if world.model.defaults == {name} else ("-p", name)
    done = world.home.run("run", *choice, "--", "sh", "-c", tool, code=None, secrets=True)
    world.has_no_secret(done.stdout, "a tool's environment")
    can_fail = world.damage.is_faulty or None in world.model.profiles[name].accounts
    assert can_fail or done.returncode == 0, done.stderr


def spend(world, _name):
    """Three calls on a grant that has a budget."""
    statuses = [world.call_api(KEYS[0], "budgeted") for _ in range(3)]
    if not world.damage.killed:  # which may come before they are saved
        world.model.budget_calls += statuses.count(200)
    world.model.needs_new_budget = 402 in statuses
    promise(4, world.model.budget_calls <= BUDGET_CALLS, "a budget that is spent let a call pass")


def new_budget(world):
    """Replace the grant that `spend` uses. Every message costs the same."""
    budget = world.standin.bill.charges[-1].dollars * (BUDGET_CALLS - 0.5)
    name = f"budgeted-{len(world.standin.bill.charges)}"
    made = world.home.call("grant.create", name=name, profile=KEYS[0], budget=budget)
    world.grants["budgeted"], world.model.budget_calls = made["token"], 0
    world.model.needs_new_budget = False


def restart(world, _name):
    expect(world, world.ask("daemon.restart")[0])


def stop(world, _name):
    code, result = world.ask("daemon.stop")
    expect(world, code)
    if code is None:
        wait_for(lambda: result["pid"] not in [each.pid for each in world.daemons.running], 90)


# An operation that is listed twice is drawn twice as often.
OPERATIONS = (
    *(add, replace, replace, replace_unchecked, logout, logout_unasked, remove_unasked),
    *(share, share, leave, hide, unhide, reveal, use),
    *(refresh, refresh, run, spend, spend, restart, stop, stop),
)
