"""What a command is made of."""

import contextlib
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import NamedTuple, TypeVar

N = TypeVar("N", int, float)


class UsageError(Exception):
    """Wrong usage that argparse cannot see. It exits with 2."""


class Command(NamedTuple):
    run: Callable[[Namespace], int]
    configure: Callable[[ArgumentParser], None]
    examples: str  # lines for --help
    intermixed: bool = False  # options may stand among its words


def number(kind: Callable[[str], N], least: N, most: N, meaning: str) -> Callable[[str], N]:
    """Return an argument type that takes a number in this range."""

    def parse(text: str) -> N:
        with contextlib.suppress(ValueError):
            if least <= (value := kind(text)) <= most:
                return value
        raise ArgumentTypeError(f"must be {meaning}")

    return parse


def no_options(parser: ArgumentParser) -> None:
    pass


def profile_option(
    parser: ArgumentParser, about: str = "the profile to use (or set AUTHCTL_PROFILE)"
) -> None:
    """Add `args.profile`. The parser also fills it from a word that the command has no use for."""
    parser.add_argument("-p", "--profile", metavar="P", type=named, help=about)


def profile_argument(
    parser: ArgumentParser, about: str = "the profile", *, needed: bool = True
) -> None:
    """Add `args.name`, for a command that acts on one profile and has no default for it."""
    parser.add_argument("name", metavar="P", nargs="?", type=named, help=about)
    profile_option(parser, "the same as P")
    parser.set_defaults(profile_is_needed=needed)


def named(profile: str) -> str:
    """Refuse an empty name: a script's unset variable must not bill the default profile."""
    if not profile.strip():
        raise ArgumentTypeError("the profile's name is empty")
    return profile.strip()


def json_option(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, also for an error")


def yes_option(parser: ArgumentParser) -> None:
    parser.add_argument("-y", "--yes", action="store_true", help="agree without a prompt")
