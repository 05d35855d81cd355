"""`export`, and the import of what it writes. The daemon alone sees inside an archive."""

import os
import shlex
from argparse import Namespace

from authctl.cli.command import YES, UsageError, command, named, option
from authctl.cli.commands.store import new_passphrase, read_passphrase, warn_if_unsaved
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import require_yes, say
from authctl.common.messages import store as messages
from authctl.connection import call
from authctl.errors import AuthctlError

_EXAMPLES = """\
authctl export laptop.authctl             asks for a passphrase, or reads stdin
authctl export keys.authctl --only work
authctl import laptop.authctl             on the new machine"""


def is_archive(head: bytes) -> bool:
    """Whether a file that starts with `head` (256 bytes are enough) is an export."""
    return b'"format"' in head and b'"authctl-export"' in head


def import_archive(path: str, *, agreed: bool, replace: bool) -> None:
    """Store the profiles of an export. The passphrase comes from a prompt or from stdin."""
    path = os.path.abspath(path)
    call(messages.store_plan_import, path=path)
    passphrase = read_passphrase("The archive's passphrase")
    done = call_with_consent(
        messages.store_import, agreed, path=path, passphrase=passphrase, replace=replace
    )
    say(f"Imported {', '.join(done['profiles'])}.")
    for name in done["spent"]:
        say(f"{name}: its login was imported before, so the archive's older copy was left out.")
    if done["moved"]:
        say(f"This machine now has the only usable login of {', '.join(done['moved'])}.")
        say(f"Import it nowhere else, and delete the archive: rm {shlex.quote(path)}")


@command(
    "export",
    _EXAMPLES,
    option("file FILE", "the archive; it must not exist yet"),
    option("--only -p --profile P", "only this profile; repeatable", type=named, action="append"),
    YES,
)
def _export(args: Namespace) -> None:
    if args.file == "-":
        raise UsageError("FILE must be a file: a login is removed here only once it is on disk")
    path = os.path.abspath(args.file)
    plan = call(messages.store_plan_export, path=path, only=args.only)
    if moved := plan["moved"]:
        say("A login that renews itself works on one machine only, so it is moved, not copied.")
        say(f"This machine will be logged out of: {', '.join(moved)}")
        if not args.yes:
            hint = "To agree, pass --yes; to leave logins out, --only P"
            require_yes("Move them into the archive?", "nothing was exported", hint)
    passphrase = new_passphrase("A passphrase for the archive")
    try:
        done = call(
            messages.store_export,
            path=path,
            passphrase=passphrase,
            only=plan["profiles"],
            moved=moved,
        )
    except (AuthctlError, KeyboardInterrupt) as error:
        if moved and getattr(error, "code", "timeout") in ("disconnected", "timeout"):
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
