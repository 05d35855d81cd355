"""`set`, `rename` and `consent`: change or undo what other commands have set up."""

from argparse import ArgumentParser, Namespace

from authctl.cli import payer
from authctl.cli.command import Command, UsageError, profile_argument, profile_option, yes_option
from authctl.cli.commands.add import setting
from authctl.cli.consent import set_consent
from authctl.cli.terminal import say
from authctl.common.messages.profiles import profile_rename, profile_set
from authctl.connection import call


def _set_options(parser: ArgumentParser) -> None:
    parser.usage = "authctl set P [KEY=VALUE ...] [--unset KEY]"
    profile_option(parser, "the same as P")
    parser.add_argument("words", metavar="P", nargs="*", help="the profile, then each KEY=VALUE")
    about = "remove this key; can be repeated"
    parser.add_argument("--unset", metavar="KEY", action="append", default=[], help=about)


def _set(args: Namespace) -> int:
    name = args.profile or (args.words.pop(0) if args.words else "")
    if not name or "=" in name or not (args.words or args.unset):
        raise UsageError("name a profile, and then give KEY=VALUE or --unset KEY")
    settings = dict.fromkeys(args.unset) | dict(map(setting, args.words))
    waiting = call(profile_set, name=name, settings=settings)
    say("\n".join([f"Changed {', '.join(settings)} of {name}.", *waiting]))
    payer.announce(name)
    return 0


def _rename_options(parser: ArgumentParser) -> None:
    profile_argument(parser)
    parser.add_argument("to", metavar="NEW", help="its new name")


def _rename(args: Namespace) -> int:
    call(profile_rename, name=args.name, to=args.to)
    say(f"Renamed {args.name} to {args.to}. Change any script that names it.")
    payer.announce()
    return 0


def _consent_options(parser: ArgumentParser) -> None:
    parser.add_argument("action", choices=("give", "withdraw"))
    yes_option(parser)


def _consent(args: Namespace) -> int:
    set_consent(args.action == "give", args.yes)
    payer.announce()
    return 0


COMMANDS = {
    "set": Command(
        _set,
        _set_options,
        "authctl set work budget=20 budget_per=month\n"
        "authctl set claude-code client_id=ID\n"
        "authctl set work --unset default_model",
        intermixed=True,
    ),
    "rename": Command(_rename, _rename_options, "authctl rename imported work"),
    "consent": Command(_consent, _consent_options, "authctl consent withdraw"),
}
