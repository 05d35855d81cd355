"""`store`, `lock` and `unlock`."""

import json
import os
from argparse import ArgumentParser, Namespace

from authctl.cli.command import Command, json_option, no_options, yes_option
from authctl.cli.table import Cell, console, styled, table
from authctl.cli.terminal import interactive, read_secret, require_yes, say
from authctl.common.messages.store import (
    StoreState,
    store_holders,
    store_lock,
    store_move,
    store_reset,
    store_state,
    store_unlock,
)
from authctl.connection import call
from authctl.errors import AuthctlError

_HOLDERS = ("keyring", "passphrase", "systemd", "file")
_TRIES = 3


def move_key(holder: str) -> None:
    """Hand the store's key to `holder`. This creates the store if there is none."""
    before = call(store_state)
    if problem := before["problem"]:
        if not (before["needs_passphrase"] and interactive()):
            raise AuthctlError(**problem)
        _ask_and_unlock()
    passphrase = new_passphrase("New passphrase") if holder == "passphrase" else None
    after = call(store_move, holder=holder, passphrase=passphrase)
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


def warn_if_unsaved(state: StoreState) -> None:
    if state["unsaved"]:
        say(f"Warning: {AuthctlError(**state['unsaved'])}")


def _ask_and_unlock() -> None:
    for tries_left in reversed(range(_TRIES if interactive() else 1)):
        try:
            call(store_unlock, passphrase=read_passphrase("The store's passphrase"))
            return
        except AuthctlError as error:
            if error.code != "wrong_passphrase" or not tries_left:
                raise
            say("That is not the passphrase.")


def _options(parser: ArgumentParser) -> None:
    json_option(parser)
    actions = parser.add_subparsers(dest="action", metavar="ACTION", title="actions")
    about = "move the key to another key holder, or change the passphrase"
    move = actions.add_parser("move", help=about, description=about, allow_abbrev=False)
    move.add_argument("holder", metavar="HOLDER", choices=_HOLDERS, help=", ".join(_HOLDERS))
    about = "move away a store that does not open, and start an empty one"
    yes_option(actions.add_parser("reset", help=about, description=about, allow_abbrev=False))


def _store(args: Namespace) -> int:
    if args.action == "move":
        move_key(args.holder)
    elif args.action == "reset":
        _reset(args.yes)
    elif not args.json:
        _show()
    if args.json:
        print(json.dumps({**call(store_state), "holders": call(store_holders)}, indent=2))
    return 0


def _show() -> None:
    state, found = call(store_state), call(store_holders)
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
    output = console()
    output.print(table(("", "HOLDER", "AVAILABLE", "UNATTENDED", "PROTECTS AGAINST"), rows))
    for note in ["", *notes] if notes else []:
        output.print(styled(note))


def _reset(agreed: bool) -> None:
    if (problem := call(store_state)["problem"]) and not agreed:
        say(f"Problem: {problem['message']}.")
        say("An empty store has no keys, logins or grants. The old files are kept.")
        require_yes("Start an empty store?", "cancelled", "nothing was changed")
    try:
        folder = call(store_reset)["folder"]
    except AuthctlError as error:
        if error.code != "needs_passphrase":
            raise
        say("The new store is protected by a passphrase, as the old one was.")
        folder = call(store_reset, passphrase=new_passphrase("New passphrase"))["folder"]
    say(f"The old store is in {folder}. Key holder: {call(store_state)['key_holder']}.")
    say("`authctl status` says how to give each profile its secret again.")


def _lock(args: Namespace) -> int:
    call(store_lock)
    say("Locked. No stored secret is served or renewed until you run: authctl unlock")
    return 0


def _unlock(args: Namespace) -> int:
    state = call(store_state)
    if state["needs_passphrase"]:
        _ask_and_unlock()
    elif state["problem"]:
        call(store_unlock)
    say("Unlocked." if state["problem"] else "The store was not locked.")
    return 0


COMMANDS = {
    "store": Command(
        _store,
        _options,
        """\
        authctl store                    list the key holders; * is the one in use
        authctl store move passphrase    from a hidden prompt, or from stdin
        authctl store move file          works after a reboot, with nobody logged in
        authctl store reset""",
    ),
    "lock": Command(_lock, no_options, "authctl lock"),
    "unlock": Command(_unlock, no_options, "authctl unlock\npass show authctl | authctl unlock"),
}
