"""Declare a command: its name, examples and options stand above the function that runs it."""

import contextlib
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

N = TypeVar("N", int, float)
Option = Callable[[Any], object]  # adds itself to a parser, or to a group in one
Run = Callable[[Namespace], int | None]  # returns the exit code, or None for 0


class UsageError(Exception):
    """Wrong usage that argparse cannot see. It exits with 2."""


class Command(NamedTuple):
    run: Run
    configure: Option
    examples: str  # lines for --help
    intermixed: bool = False  # options may stand among its words


DECLARED: dict[str, Command] = {}  # by the modules that are loaded


def command(
    name: str, examples: str, *options: Option, intermixed: bool = False
) -> Callable[[Run], Run]:
    def declare(run: Run) -> Run:
        DECLARED[name] = Command(run, several(*options), examples, intermixed)
        return run

    return declare


def action(name: str, about: str, *options: Option) -> Callable[[Run], Option]:
    """Declare a word such as `create` in `grant create`. Its function becomes `args.act`."""

    def add(table: Any, run: Run) -> None:
        parser = table.add_parser(name, help=about, description=about, allow_abbrev=False)
        parser.set_defaults(act=run)
        several(*options)(parser)

    return lambda run: lambda table: add(table, run)


def actions(*choices: Option, **how: Any) -> Option:
    return lambda parser: several(*choices)(parser.add_subparsers(dest="action", **how))


def option(spelling: str, about: str | None = None, **how: Any) -> Option:
    """Take a value. `spelling` is such as "-n --last N", or "file FILE" for a plain word."""
    names = spelling.split()
    if names[1:] and not names[-1].startswith("-"):
        how["metavar"] = names.pop()
    return lambda parser: parser.add_argument(*names, help=about, **how)


def flag(spelling: str, about: str) -> Option:
    return option(spelling, about, action="store_true")


def several(*options: Option) -> Option:
    return lambda parser: [add(parser) for add in options]


def one_of(*options: Option, required: bool = False) -> Option:
    return lambda parser: several(*options)(parser.add_mutually_exclusive_group(required=required))


def usage_line(text: str) -> Option:
    return lambda parser: setattr(parser, "usage", text)


def number(kind: Callable[[str], N], least: N, most: N, meaning: str) -> Callable[[str], N]:
    """Return an argument type that takes a number in this range."""

    def parse(text: str) -> N:
        with contextlib.suppress(ValueError):
            if least <= (value := kind(text)) <= most:
                return value
        raise ArgumentTypeError(f"must be {meaning}")

    return parse


def named(profile: str) -> str:
    """Refuse an empty name: a script's unset variable must not bill the default profile."""
    if not profile.strip():
        raise ArgumentTypeError("the profile's name is empty")
    return profile.strip()


def profile_option(about: str) -> Option:
    """Add `args.profile`. The parser also fills it from a word that the command has no use for."""
    return option("-p --profile P", about, type=named)


def subject(about: str = "the profile", *, needed: bool = True) -> Option:
    """Add `args.name`, for a command that acts on one profile and has no default for it."""
    return several(
        option("name P", about, nargs="?", type=named),
        profile_option("the same as P"),
        lambda parser: parser.set_defaults(profile_is_needed=needed),
    )


PROFILE = profile_option("the profile to use (or set AUTHCTL_PROFILE)")
JSON = flag("--json", "print JSON, also for an error")
YES = flag("-y --yes", "agree without a prompt")
