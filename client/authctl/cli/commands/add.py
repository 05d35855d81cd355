"""`add`."""

import tomllib
from argparse import ArgumentTypeError, Namespace
from typing import Any

from authctl.cli import payer
from authctl.cli.command import YES, UsageError, command, flag, option, several, subject
from authctl.cli.consent import call_with_consent
from authctl.cli.terminal import read_secret, say
from authctl.common import wire
from authctl.common.messages.lookup import ProfileStatus
from authctl.common.messages.profiles import profile_add, profile_plan
from authctl.common.variables import SETUP_TOKEN_PREFIX, Candidate, check_is_credential
from authctl.connection import call
from authctl.errors import DOCTOR, AuthctlError

_EXAMPLES = """\
authctl add work
pass show anthropic | authctl add work --replace
authctl add op --kind command --set 'command=["op", "read", "op://work/key"]'
authctl add sso --kind oauth --token-url URL --client-id ID < bundle.json"""
SECRET_OPTIONS = several(  # which `import` takes too
    option("--base-url U", "where the API is, if not at Anthropic"),
    option("--token-url U", "for a login: where tokens are renewed"),
    option("--client-id I", "for a login: the client that they belong to"),
    flag("--replace", "rotate the secret; keep the rest"),
    flag("--no-check", "do not try the key on the API"),
    YES,
)


def settings_given(args: Namespace, *more: str) -> dict[str, Any]:
    """Return the options that are keys of the profile."""
    keys = ("base_url", "token_url", "client_id", *more)
    return {key: value for key in keys if (value := getattr(args, key, None)) is not None}


def setting(word: str) -> tuple[str, Any]:
    """Read KEY=VALUE. A list, a flag or a number is written as in TOML; the rest is text."""
    key, equals, text = word.partition("=")
    if not equals or key in ("key", "kind"):
        raise ArgumentTypeError("must be KEY=VALUE, for a key other than `key` and `kind`")
    if "sk-ant-" in text:
        advice = "Pipe it to `authctl add`, or for a header to `authctl gateway set`"
        raise ArgumentTypeError(f"{key} holds a secret, and the config is plain text. {advice}")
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
        fix = f" Run: {DOCTOR}" if verdict["possible"] and not verdict["status"] else ""
        say(f"Stored {name} ({kind}), but could not check it: {verdict['words']}.{fix}")
    else:
        say(f"Stored {name} ({kind}). It has not been checked with the API.")
    if profile["base_url"] is None:
        say("Its token is from another issuer, so it goes to no API unless --base-url names one.")
    if result["advice"]:
        say(result["advice"])
    return profile


@command(
    "add",
    _EXAMPLES,
    subject(),
    option("--kind K", "the kind of credential (default: an API key); an unknown one lists all"),
    option("--set KEY=VALUE", "any key of the profile", action="append", type=setting),
    flag("--with-key", "for a cloud: store a key instead of using its sign-in"),
    SECRET_OPTIONS,
)
def _add(args: Namespace) -> None:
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
