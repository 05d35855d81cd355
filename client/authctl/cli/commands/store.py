"""`store`, `lock` and `unlock`."""

import os
from argparse import Namespace

from authctl.cli.command import JSON, YES, action, actions, command, option
from authctl.cli.table import Cell, show, styled, table
from authctl.cli.terminal import interactive, print_json, read_secret, require_yes, say
from authctl.common.messages import store as messages
from authctl.connection import call
from authctl.errors import AuthctlError

_EXAMPLES = """\
authctl store                    list the key holders; * is the one in use
authctl store move passphrase    from a hidden prompt, or from stdin
authctl store move file          works after a reboot, with nobody logged in
authctl store reset"""
_HOLDERS = ("keyring", "passphrase", "systemd", "file")
_TRIES = 3


def move_key(holder: str) -> None:
    """Hand the store's key to `holder`. This creates the store if there is none."""
    before = call(messages.store_state)
    if problem := before["problem"]:
        if not (before["needs_passphrase"] and interactive()):
            raise AuthctlError(**problem)
        _ask_and_unlock()
    passphrase = new_passphrase("New passphrase") if holder == "passphrase" else None
    after = call(messages.store_move, holder=holder, passphrase=passphrase)
    say(f"Key holder: {holder}, which protects against {after['protects_against']}.")
    if holder == "passphrase":
        say("Nobody can recover the passphrase. Each time the daemon starts, run: authctl unlock")
    if old := after["retired_holder"]:
        say(f"The old key ({old}) is not deleted yet. The daemon tries again at its next start.")
    warn_if_unsaved(after)


def new_passphrase(what: str) -> str:
    """Twice from a prompt, or once from stdin."""
    passphrase = read_passphrase(what)
    if os.isatty(0) and read_secret("The same again") != passphrase:
        raise AuthctlError("bad_input", "the two passphrases differ, so nothing was changed")
    return passphrase


def read_passphrase(what: str) -> str:
    if not (passphrase := read_secret(what)).strip():
        raise AuthctlError("bad_input", "no passphrase was given. Type it, or pipe it to stdin")
    return passphrase


def warn_if_unsaved(state: messages.StoreState) -> None:
    if state["unsaved"]:
        say(f"Warning: {AuthctlError(**state['unsaved'])}")


def _ask_and_unlock() -> None:
    for tries_left in reversed(range(_TRIES if interactive() else 1)):
        try:
            call(messages.store_unlock, passphrase=read_passphrase("The store's passphrase"))
            return
        except AuthctlError as error:
            if error.code != "wrong_passphrase" or not tries_left:
                raise
            say("That is not the passphrase.")


@action(
    "move",
    "move the key to another key holder, or change the passphrase",
    option("holder HOLDER", ", ".join(_HOLDERS), choices=_HOLDERS),
)
def _move(args: Namespace) -> None:
    move_key(args.holder)


def _show() -> None:
    state, found = call(messages.store_state), call(messages.store_holders)
    rows: list[list[Cell]] = [
        [
            ("*" if holder["kind"] == state["key_holder"] else "", "bold"),
            holder["kind"],
            "yes" if holder["available"] else ("no", "dim"),
            "yes" if holder["unattended"] else "no",
            holder["protects_against"],
        ]
        for holder in found
    ]
    notes = [f"{holder['kind']}: {holder['reason']}." for holder in found if holder["reason"]]
    notes += [str(AuthctlError(**each)) for each in (state["problem"], state["unsaved"]) if each]
    heads = ("", "HOLDER", "AVAILABLE", "UNATTENDED", "PROTECTS AGAINST")
    show([table(heads, rows), *map(styled, ["", *notes] if notes else ())])


@action("reset", "move away a store that does not open, and start an empty one", YES)
def _reset(args: Namespace) -> None:
    if (problem := call(messages.store_state)["problem"]) and not args.yes:
        say(f"Problem: {problem['message']}.")
        say("An empty store has no keys, logins or grants. The old files are kept.")
        require_yes("Start an empty store?")
    try:
        folder = call(messages.store_reset)["folder"]
    except AuthctlError as error:
        if error.code != "needs_passphrase":
            raise
        say("The new store is protected by a passphrase, as the old one was.")
        folder = call(messages.store_reset, passphrase=new_passphrase("New passphrase"))["folder"]
    say(f"The old store is in {folder}. Key holder: {call(messages.store_state)['key_holder']}.")
    say("`authctl status` says how to give each profile its secret again.")


@command("store", _EXAMPLES, JSON, actions(_move, _reset, metavar="ACTION", title="actions"))
def _store(args: Namespace) -> None:
    if args.action:
        args.act(args)
    elif not args.json:
        _show()
    if args.json:
        print_json({**call(messages.store_state), "holders": call(messages.store_holders)})


@command("lock", "authctl lock")
def _lock(args: Namespace) -> None:
    call(messages.store_lock)
    say("Locked. No stored secret is served or renewed until you run: authctl unlock")


@command("unlock", "authctl unlock\npass show authctl | authctl unlock")
def _unlock(args: Namespace) -> None:
    state = call(messages.store_state)
    if state["needs_passphrase"]:
        _ask_and_unlock()
    elif state["problem"]:
        call(messages.store_unlock)
    say("Unlocked." if state["problem"] else "The store was not locked.")
