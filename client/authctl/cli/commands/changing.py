"""`set`, `rename` and `consent`: change or undo what other commands have set up."""

from argparse import Namespace

from authctl.cli import payer
from authctl.cli.command import (
    YES,
    UsageError,
    command,
    option,
    profile_option,
    subject,
    usage_line,
)
from authctl.cli.commands.add import setting
from authctl.cli.consent import set_consent
from authctl.cli.terminal import say
from authctl.common.messages.profiles import profile_rename, profile_set
from authctl.connection import call

_EXAMPLES = """\
authctl set work budget=20 budget_per=month
authctl set claude-code client_id=ID
authctl set work --unset default_model"""


@command(
    "set",
    _EXAMPLES,
    usage_line("authctl set P [KEY=VALUE ...] [--unset KEY]"),
    profile_option("the same as P"),
    option("words P", "the profile, then each KEY=VALUE", nargs="*"),
    option("--unset KEY", "remove this key; can be repeated", action="append", default=[]),
    intermixed=True,
)
def _set(args: Namespace) -> None:
    name = args.profile or (args.words.pop(0) if args.words else "")
    if not name or "=" in name or not (args.words or args.unset):
        raise UsageError("name a profile, and then give KEY=VALUE or --unset KEY")
    settings = dict.fromkeys(args.unset) | dict(map(setting, args.words))
    waiting = call(profile_set, name=name, settings=settings)
    say("\n".join([f"Changed {', '.join(settings)} of {name}.", *waiting]))
    payer.announce(name)


@command("rename", "authctl rename imported work", subject(), option("to NEW", "its new name"))
def _rename(args: Namespace) -> None:
    call(profile_rename, name=args.name, to=args.to)
    say(f"Renamed {args.name} to {args.to}. Change any script that names it.")
    payer.announce()


@command("consent", "authctl consent withdraw", option("action", choices=("give", "withdraw")), YES)
def _consent(args: Namespace) -> None:
    set_consent(args.action == "give", args.yes)
    payer.announce()
