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


def profile_option(parser: ArgumentParser) -> None:
    about = "the profile to use (or set AUTHCTL_PROFILE)"
    parser.add_argument("-p", "--profile", metavar="P", type=_named, help=about)


def _named(profile: str) -> str:
    """A script's unset variable must not bill the default profile."""
    if not profile:
        raise ArgumentTypeError("the profile's name is empty")
    return profile


def profile_argument(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="P", help="the profile")


def json_option(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def yes_option(parser: ArgumentParser) -> None:
    parser.add_argument("-y", "--yes", action="store_true", help="agree without a prompt")
