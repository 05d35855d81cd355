"""`export`, and the import of what it writes. The daemon alone sees inside an archive."""

import os
import shlex
from argparse import ArgumentParser, Namespace

from authctl.cli.command import Command, UsageError, named, yes_option
from authctl.cli.commands.store import new_passphrase, read_passphrase, warn_if_unsaved
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import require_yes, say
from authctl.common.messages.store import (
    store_export,
    store_import,
    store_plan_export,
    store_plan_import,
)
from authctl.connection import call
from authctl.errors import AuthctlError


def is_archive(head: bytes) -> bool:
    """Whether a file that starts with `head` (256 bytes are enough) is an export."""
    return b'"format"' in head and b'"authctl-export"' in head


def import_archive(path: str | os.PathLike[str], *, agreed: bool, replace: bool) -> list[str]:
    """Returns the profiles' names. The passphrase comes from a prompt or from stdin."""
    path = os.path.abspath(path)
    call(store_plan_import, path=path)
    passphrase = read_passphrase("The archive's passphrase")
    done = call_with_consent(
        store_import, agreed, path=path, passphrase=passphrase, replace=replace
    )
    names: list[str] = done["profiles"]
    say(f"Imported {', '.join(names)}.")
    for name in done["spent"]:
        say(f"{name}: its login was imported before, so the archive's older copy was left out.")
    if done["moved"]:
        say(f"This machine now has the only usable login of {', '.join(done['moved'])}.")
        say(f"Import it nowhere else, and delete the archive: rm {shlex.quote(path)}")
    return names


def _options(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the archive; it must not exist yet")
    spellings, about = ("--only", "-p", "--profile"), "export this profile, not all (repeatable)"
    parser.add_argument(*spellings, metavar="P", type=named, action="append", help=about)
    yes_option(parser)


def _export(args: Namespace) -> int:
    if args.file == "-":
        raise UsageError("FILE must be a file: a login is removed here only once it is on disk")
    path = os.path.abspath(args.file)
    plan = call(store_plan_export, path=path, only=args.only)
    if plan["moved"]:
        _agree_to_move(plan["moved"], args.yes)
    passphrase = new_passphrase("A passphrase for the archive")
    try:
        done = call(
            store_export,
            path=path,
            passphrase=passphrase,
            only=plan["profiles"],
            moved=plan["moved"],
        )
    except (AuthctlError, KeyboardInterrupt) as error:
        if plan["moved"] and getattr(error, "code", "timeout") in ("disconnected", "timeout"):
            say("The export was interrupted. If `authctl status` still shows the logins, delete")
            say("the archive and export again. If it does not, the archive has their only copy.")
        raise
    say(f"Wrote {', '.join(done['profiles'])} to {path}.")
    if done["moved"]:
        say(f"It holds the only copy of the login of {', '.join(done['moved'])}.")
    for name in done.get("shared", ()):
        say(f"{name} is shared, so its secret was left out. There, run: authctl join {name}")
    warn_if_unsaved(done)
    say(f"On the new machine: authctl import {shlex.quote(os.path.basename(path))}")
    return 0


def _agree_to_move(names: list[str], agreed: bool) -> None:
    say("A login that renews itself works on one machine only, so it is moved, not copied.")
    say(f"This machine will be logged out of: {', '.join(names)}")
    if not agreed:
        hint = "To agree, pass --yes; to leave logins out, --only P"
        require_yes("Move them into the archive?", "cancelled", "nothing was exported", hint)


COMMANDS = {
    "export": Command(
        _export,
        _options,
        """\
        authctl export laptop.authctl             asks for a passphrase, or reads stdin
        authctl export keys.authctl --only work
        authctl import laptop.authctl             on the new machine""",
    )
}
