"""`import`."""

import os
import re
import shlex
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from authctl.cli import payer
from authctl.cli.command import UsageError, command, named, option
from authctl.cli.commands.add import SECRET_OPTIONS, add_profile, settings_given
from authctl.cli.commands.export import import_archive, is_archive
from authctl.cli.terminal import interactive, pick, read_secret, require_yes, say
from authctl.common import api
from authctl.common.cloud_variables import CLOUD_KINDS
from authctl.common.messages.profiles import profile_plan
from authctl.common.shell import holds_grant
from authctl.common.variables import KEY_KINDS, Candidate, Result
from authctl.connection import call
from authctl.discover import ant, sources
from authctl.discover.pairing import is_anthropic
from authctl.discover.reading import read_head, text_of
from authctl.discover.takeover import taking_over
from authctl.errors import AuthctlError

_EXAMPLES = """\
authctl import --as work
authctl import .env --as project
authctl import ~/.config/anthropic
authctl import bundle.json --as sso --token-url URL --client-id ID"""
_FILE = (
    "a .env, settings, key or bundle file, an ant profile or folder, an export, "
    "or - for stdin (default: this shell's variables, else the ant profiles)"
)
_NAME = option("--as -p --profile P", "the profile (default: imported)", dest="name", type=named)


def take(
    found: Candidate, name: str, *, replacing: bool = False, check: bool = True, yes: bool = False
) -> bool:
    """Store `found` as the profile `name`. Returns whether that profile can call an API."""
    try:
        call(profile_plan, name=name, kind=found.kind, replace=replacing)
    except AuthctlError as error:
        if error.code != "exists":
            raise
        message = f"{error.message}, or name another profile with --as"
        raise AuthctlError("exists", message) from None
    settings = _with_address(found, name)
    for note in found.notes:
        say(note)
    if found.kind == "oauth":
        _agree_to_take_over(found, name if replacing else None, yes)
    # The file is read only now, since its owner may have renewed it while a question was open.
    with taking_over(found.file, say) if found.file else nullcontext(found.secret) as secret:
        whole = replace(found, secret=secret, settings=settings)
        profile = add_profile(name, whole, replace=replacing, check=check, agreed=yes)
    if not (settings.get("base_url") or is_anthropic(profile["base_url"])):
        say(f"Its calls go to {profile['base_url']}.")
    if found.file:
        say(f"The refresh token is no longer in {found.file}.")
    return profile["base_url"] is not None


def shown(url: str) -> str:
    """Drop what may be a password from an address. The daemon refuses such an address."""
    return re.sub(r"(?s)(?<=//).*@|\?.*", "", url)


def _with_address(found: Candidate, name: str) -> dict[str, Any]:
    """Return the settings to store, after saying or asking where the credential will go."""
    settings, is_bare = dict(found.settings), "base_url" not in found.settings
    url = settings.get("base_url")
    if found.doubts:
        url = settings["base_url"] = _ask_address(found.origin, found.doubts, found.addresses)
    elif not url and (is_bare or found.kind in KEY_KINDS):
        # The profile that it replaces may have an address, which stays unless it is a cloud's.
        old = payer.profiles().get(name)
        if old and old["kind"] in CLOUD_KINDS:
            settings["base_url"] = None
        else:
            settings.pop("base_url", None)
            url = old["base_url"] if old else None
        # A bare key rotates the profile's own. In variables, one of Anthropic's means Anthropic.
        is_anthropics = not is_bare and (found.secret or "").startswith("sk-ant-")
        if url and is_anthropics and not is_anthropic(url):
            doubt = f"  {name} sends its key to {url}, but this key has no address beside it"
            url = settings["base_url"] = _ask_address(found.origin, doubt, (url,))
    if url and not is_anthropic(url):
        say(f"It will be sent to {shown(url)}.")
    if (tokens := settings.get("token_url")) and not tokens.startswith(f"{api.BASE_URL}/"):
        say(f"It will be renewed at {shown(tokens)}.")
    return settings


def _ask_address(origin: str, doubts: str, addresses: tuple[str, ...]) -> str:
    say(f"It is not certain where {origin} goes:\n{doubts}")
    advice = "Name the address with --base-url, or source the file and run `authctl import`"
    if not interactive():
        raise AuthctlError("bad_input", f"nothing was stored or sent. {advice}")
    urls = list(dict.fromkeys([api.BASE_URL, *addresses]))
    # Cancel is the default, because Enter must not send a key anywhere.
    index = pick("Where does it go?", [*map(shown, urls), "Cancel"], default=len(urls))
    if index == len(urls):
        raise AuthctlError("cancelled", f"nothing was imported. {advice}")
    return urls[index]


def _agree_to_take_over(found: Candidate, replaced: str | None, yes: bool) -> None:
    say(f"Importing {found.origin} takes over a rotating token, which only one program can renew.")
    if found.file:
        say(f"It is taken out of {found.file}, so whatever uses that file is logged out.")
    else:
        say("Delete every other copy: a program that tries one can end the login.")
    if replaced:
        say(f"If this is an older copy of the login that {replaced} holds, that login is lost.")
    if not yes:
        hint = "To take it over, pass --yes"
        require_yes("Take it over?", "it was not imported", hint, "not_enabled")


@command("import", _EXAMPLES, option("file FILE", _FILE, nargs="?"), _NAME, SECRET_OPTIONS)
def _import(args: Namespace) -> int:
    if args.file is None:
        chosen = _unnamed(args)
    elif os.path.isdir(args.file):
        if not (chosen := ant.in_folder(Path(args.file), only_active=bool(args.name))):
            message = f"{args.file} is a folder without profiles of Anthropic's `ant` command"
            raise AuthctlError("missing", f"{message}. Name a file in it")
    elif (found := _in_file(args.file)) is None:
        if args.name or settings_given(args):
            raise UsageError("an export brings its own names and settings")
        import_archive(args.file, agreed=args.yes, replace=args.replace)
        payer.announce()
        return 0
    else:
        chosen = found
    stored, failed = [], False
    for result in chosen:
        try:
            stored.append(_store(result, args))
        except AuthctlError as error:
            say(f"authctl: {error}")
            failed = True
    if stored:
        payer.announce(stored[0])
    return int(failed)


def _store(found: Result, args: Namespace) -> str | None:
    """Store one result. Returns the profile's name, if it can call an API."""
    if isinstance(found, AuthctlError):
        raise found
    say(f"Found {found.origin}.")
    name: str = args.name or found.name
    doubts = "" if args.base_url else found.doubts
    found = replace(found, settings=found.settings | settings_given(args), doubts=doubts)
    usable = take(found, name, replacing=args.replace, check=not args.no_check, yes=args.yes)
    return name if usable else None


def _unnamed(args: Namespace) -> list[Result]:
    """Look in the shell and in ant's folder. Never take `.env`, which may be a repository's."""
    folder = ant.default_folder()
    profiles = ant.in_folder(folder, only_active=bool(args.name))
    if in_shell := sources.in_shell():
        if profiles:
            say(f"For the ant profiles too, run: authctl import {shlex.quote(str(folder))}")
        return in_shell
    if profiles:
        return profiles
    held = "only a grant for authctl's proxy" if holds_grant(os.environ) else "no key"
    fix = f"authctl import {sources.ENV_FILE}" if sources.in_this_folder() else "authctl setup"
    raise AuthctlError("missing", f"this shell holds {held}, and no file was named", fix)


def _in_file(file: str) -> list[Result] | None:
    """Return what a file holds, or None if it is an export."""
    if "sk-ant-" in file and not os.path.exists(file):
        raise UsageError("FILE is a secret. Secrets go in at the prompt of `authctl add`")
    path = Path(os.path.abspath(file)) if file != "-" and os.path.isfile(file) else None
    where = "the input" if file == "-" else file
    try:
        data = (
            read_secret("Key, token or bundle").encode() if file == "-" else read_head(Path(file))
        )
        if not is_archive(data):
            return sources.in_text(text_of(data), where, path)
        if path is None:
            raise AuthctlError("bad_input", "an export must be named as a file, not piped")
    except AuthctlError as error:
        raise error.about(where) from None
    return None
