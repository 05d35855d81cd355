"""The four promises, checked against the model.

1. No login is lost, unless its token reply was lost, a kill came before its save, or a snapshot
   was restored. No refresh token is spent twice.
2. Secrets stay in.
3. The account that the user chose pays.
4. Status and the books are true, and a budget binds. A kill may lose what was not yet saved.
"""

import json
from collections import Counter

from chaos import operations
from chaos.model import LOGIN, NAMES, accounts_in, promise
from harness.home import CANARY

ROUNDING = 1e-9


def during_faults(world, name):
    """A daemon may refuse or be away now, but whatever it does answer must be right."""
    if status := world.daemons.status():
        codes = {problem["code"] for problem in status["problems"]}
        is_told = "bad_config" in codes or not world.damage.config_broken
        promise(4, is_told, "the config is broken, and status does not say so")
        operations.reveal(world, name)
        world.call_api(name)
        world.ask("log.read", last=1)  # which also makes it write the log


def deleted_files_come_back(world):
    for path, backup in world.damage.deleted.items():
        if world.damage.killed and not path.exists():
            world.damage.snapshot_restored = True
            path.write_bytes(backup)
        world.eventually(lambda path=path: path.exists() or not world.daemons.status())
        promise(1, path.exists(), f"{path.name} was deleted, and the daemon did not write it again")


def after_repairs(world):
    """Check everything, and settle in the model whatever a fault left open."""
    lost = login_renews(world)
    payers = {name: None if lost and name == LOGIN else who_pays(world, name) for name in NAMES}
    nobody_else_paid(world)
    for name, account in payers.items():
        world.model.profiles[name].accounts = {account}
    status_is_true(world, lost)
    secrets_stay_in(world)
    books_are_true(world)
    log_is_whole(world)


def login_renews(world):
    """Returns True if the login is lost within a true limit."""
    model, damage, counts = world.model, world.damage, world.standin.counts
    rotations = counts["refreshes"]
    was_unsaved = damage.killed and rotations > model.saved_rotations
    is_excused = damage.reply_lost or damage.snapshot_restored or was_unsaved
    code = None

    def has_outcome():
        nonlocal code
        code = operations.refresh(world, LOGIN)
        return code in ("needs_login", "missing") or model.saved_rotations > rotations

    has_ended = world.eventually(has_outcome)
    promise(1, has_ended, f"the login cannot be renewed ({code})")
    promise(1, is_excused or counts["reused"] == model.reuses, "a refresh token was spent twice")
    promise(1, is_excused or code != "needs_login", "the login is lost")
    model.reuses = counts["reused"]
    return code == "needs_login"


def who_pays(world, name):
    """The account that a call through the proxy is billed to, or None if there is no secret."""
    expected = world.model.profiles[name].accounts
    if world.home.profile(name)["state"] == "missing":
        promise(1, None in expected, f"{name} has lost the secret of {expected}")
        promise(3, world.call_api(name) != 200, f"{name} has no secret, and a call was paid for")
        return None
    works = world.eventually(lambda: world.call_api(name) == 200)
    promise(1, works, f"{name} does not work: {world.home.profile(name)}")
    (account,) = accounts_in(world.standin.bill.charges[-1].key)
    return account


def nobody_else_paid(world):
    for charge in list(world.standin.bill.charges)[world.model.charges_checked :]:
        world.model.charges_checked += 1
        allowed = world.model.profiles[charge.user].accounts
        (account,) = accounts_in(charge.key)
        promise(3, account in allowed, f"{account} paid for {charge.user}, not {allowed}")


def status_is_true(world, login_is_lost):
    model, status = world.model, world.home.status()
    default = status["default_profile"]
    promise(3, default in model.defaults, f"the default is {default}, not {model.defaults}")
    model.defaults = {default}
    rows = {row["name"]: row for row in status["profiles"]}
    for name, profile in model.profiles.items():
        row = rows[name]
        state = "missing" if None in profile.accounts else "ready"
        state = "needs_login" if name == LOGIN and login_is_lost else state
        promise(4, row["state"] == state, f"{name} is {state}, and status says {row}")
        promise(4, state != "missing" or not row["verified_at"], f"{name} is shown as checked")
        is_hidden, is_shared = row.get("reveal") == "never", "shared" in row
        promise(4, profile.is_hidden in (None, is_hidden), f"the reveal of {name} is wrong: {row}")
        promise(4, profile.is_shared in (None, is_shared), f"the sharing of {name} is wrong: {row}")
        profile.is_hidden, profile.is_shared = is_hidden, is_shared


def secrets_stay_in(world):
    for name, profile in world.model.profiles.items():
        shown = operations.reveal(world, name) if None not in profile.accounts else None
        promise(4, profile.is_hidden or shown in profile.accounts, f"{name} is ready, but refuses")
    leaked = world.vault.accounts_seen - world.model.publishable
    promise(2, not leaked, f"the vault was sent the secret of {leaked}")
    for path in (*world.home.state.iterdir(), world.home.config):
        try:
            data = path.read_bytes() if path.is_file() else b""
        except FileNotFoundError:  # a scratch file
            continue
        promise(2, not CANARY.search(data), f"a secret is in {path.name}")


def books_are_true(world):
    """The books must equal the stand-in's bill, which shares no code with the daemon."""
    model, bill = world.model, world.standin.bill
    code, page = world.ask("usage.report", by=["profile"], since="0001-01-01")
    promise(4, code is None, f"usage fails: {page}")
    costs = {row[0]: row[page["columns"].index("cost")] for row in page["rows"]}
    for name, profile in model.profiles.items():
        booked, billed = costs.get(name, 0), bill.dollars(user=name)
        promise(4, booked > profile.booked - ROUNDING, f"the books of {name} have shrunk")
        if world.damage.killed:
            profile.unbooked = billed - booked
        owed = billed - profile.unbooked
        promise(4, abs(booked - owed) < ROUNDING, f"{name} cost ${owed:f}; usage has ${booked:f}")
        profile.booked = booked


def log_is_whole(world):
    """No row is ever lost, and each secret that was shown has one."""
    found, page = Counter(), {"more": True, "after": 0}
    while page["more"]:
        code, page = world.ask("log.read", after=page["after"])
        promise(4, code is None, f"the log cannot be read: {page}")
        for row in map(json.loads, page["lines"].splitlines()):
            found[row["event"]] += row["count"]
    if not (world.damage.killed or world.damage.disk_full):
        world.model.log["reveal"] += world.model.unlogged_reveals
    missing = world.model.log - found
    promise(4, not missing, f"the log lacks {dict(missing)}")
    world.model.log, world.model.unlogged_reveals = found, 0
