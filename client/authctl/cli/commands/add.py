"""`add`."""

import tomllib
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from authctl.cli import payer
from authctl.cli.command import Command, UsageError, profile_argument, yes_option
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import read_secret, say
from authctl.common import wire
from authctl.common.messages.lookup import ProfileStatus
from authctl.common.messages.profiles import profile_add, profile_plan
from authctl.common.variables import SETUP_TOKEN_PREFIX, Candidate, check_is_credential
from authctl.connection import call
from authctl.errors import AuthctlError


def secret_options(parser: ArgumentParser) -> None:
    """What `add` and `import` both take."""
    parser.add_argument("--base-url", metavar="U", help="where the API is, if not at Anthropic")
    parser.add_argument("--token-url", metavar="U", help="for a login: where tokens are renewed")
    parser.add_argument(
        "--client-id", metavar="I", help="for a login: the client that they belong to"
    )
    parser.add_argument("--replace", action="store_true", help="rotate the secret; keep the rest")
    parser.add_argument("--no-check", action="store_true", help="do not try the key on the API")
    yes_option(parser)


def settings_given(args: Namespace, *more: str) -> dict[str, Any]:
    """Return the options that are keys of the profile."""
    keys = ("base_url", "token_url", "client_id", *more)
    return {key: value for key in keys if (value := getattr(args, key, None)) is not None}


def _options(parser: ArgumentParser) -> None:
    profile_argument(parser)
    parser.add_argument(
        "--kind",
        metavar="K",
        help="the kind of credential (default: an API key); an unknown one lists them all",
    )
    parser.add_argument(
        "--set", metavar="KEY=VALUE", action="append", type=setting, help="any key of the profile"
    )
    parser.add_argument(
        "--with-key",
        action="store_true",
        help="for a cloud: store a key instead of using its sign-in",
    )
    secret_options(parser)


def setting(word: str) -> tuple[str, Any]:
    """Read KEY=VALUE. A list, a flag or a number is written as in TOML; the rest is text."""
    key, equals, text = word.partition("=")
    if not equals or key in ("key", "kind"):
        raise ArgumentTypeError("must be KEY=VALUE, for a key other than `key` and `kind`")
    if key.endswith("_id") or "." in key:  # such as headers.x-team
        return key, text
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        wire.encode({key: value})  # it takes no date, and no huge number
    except (ValueError, TypeError, RecursionError, AuthctlError):
        return key, text
    return key, value


def add_profile(
    name: str, found: Candidate, *, replace: bool, check: bool, agreed: bool
) -> ProfileStatus:
    """Store a profile and say how that went. Returns its entry in `status`."""
    kind, secret = found.kind, found.secret
    result = call_with_consent(
        profile_add,
        agreed,
        name=name,
        kind=kind,
        secret=secret,
        settings=found.settings,
        replace=replace,
        check=check,
    )
    profile, verdict = result["profile"], result["check"]
    if secret is None:
        say(f"Added {name} ({kind}). To try it, run: authctl refresh -p {name}")
    elif verdict and verdict["accepted"]:
        say(f"Stored {name} ({kind}). The API accepted it.")
    elif verdict:
        # `doctor` sees this shell's proxy and CA settings, which the daemon does not inherit.
        fix = " Run: authctl doctor" if verdict["possible"] and not verdict["status"] else ""
        say(f"Stored {name} ({kind}), but could not check it: {verdict['words']}.{fix}")
    else:
        say(f"Stored {name} ({kind}). It has not been checked with the API.")
    if profile["base_url"] is None:
        say("Its token is from another issuer, so it goes to no API unless --base-url names one.")
    if result["advice"]:
        say(result["advice"])
    return profile


def _add(args: Namespace) -> int:
    plan = call(profile_plan, name=args.name, kind=args.kind, replace=args.replace)
    if args.replace and plan["new"]:
        say(f"There is no profile {args.name} to replace, so this makes a new one.")
    kind = plan["kind"]
    settings = dict(args.set or ()) | settings_given(args)
    secret = None
    if (prompt := plan["prompt"]) is None:
        if args.with_key:
            raise UsageError(f"a profile of kind {kind} stores no secret, so leave out --with-key")
    elif args.with_key or not plan["optional"]:
        secret = read_secret(prompt)
    elif plan["holds_one"] and settings.get("stored_secret") is not False:
        say(f"{args.name} holds a key. To drop it for the sign-in, pass --set stored_secret=false")
        secret = read_secret(f"New {prompt}")
    if secret is not None:
        check_is_credential(secret, kind)
    if kind == "api_key" and SETUP_TOKEN_PREFIX in (secret or "") and "bearer" not in settings:
        if args.kind:
            say("That looks like a setup token. If the API refuses it, pass --kind setup_token.")
        else:
            kind = "setup_token"
    found, check = Candidate("the input", kind, secret, settings), not args.no_check
    profile = add_profile(args.name, found, replace=args.replace, check=check, agreed=args.yes)
    payer.announce(profile["base_url"] and args.name)
    return 0


COMMANDS = {
    "add": Command(
        _add,
        _options,
        "authctl add work\n"
        "pass show anthropic | authctl add work --replace\n"
        """authctl add op --kind command --set 'command=["op", "read", "op://work/key"]'\n"""
        "authctl add sso --kind oauth --token-url URL --client-id ID < bundle.json",
    )
}
