"""The table of commands, and the rules that they share. Only the one that runs is loaded."""

import argparse
import difflib
import importlib
import json
import os
import re
import textwrap
from collections.abc import Iterable
from typing import Any, NoReturn

from authctl import __version__
from authctl.cli.command import DECLARED, Command, UsageError, named
from authctl.errors import AuthctlError

# task: {name: (module in authctl.cli.commands, summary)}
_BY_TASK = {
    "Get a credential": {
        "setup": ("setup", "find or add a credential, test it, and install the service"),
        "use": ("profiles", "choose the default profile, or bind one to this folder"),
        "add": ("add", "add a profile: a named credential, such as an API key"),
        "import": ("importing", "store credentials from the shell or from a file"),
        "login": ("login", "log in with a browser"),
    },
    "Use it from tools": {
        "run": ("run", "run a tool behind the proxy, so that it sees no secret"),
        "accept": ("accept", "apply the settings that a sandboxed tool changed, or a clone's work"),
        "env": ("env", "print a grant's variables, so that a shell's tools need no wrapper"),
        "shim": ("shim", "make a plain command, such as claude, go through run"),
        "grant": ("grant", "manage grants: tokens that let a tool use a profile through the proxy"),
        "ask": ("ask", "send one prompt and stream the answer"),
        "headers": ("lookup", "print request headers, ready for curl -H @-"),
        "token": ("lookup", "print the bare key or access token"),
    },
    "See what is going on": {
        "status": ("status", "show every profile, and which one is active"),
        "ps": ("grant", "show what is running, and what it is spending"),
        "kill": ("grant", "end a run: revoke its grant and stop its tool"),
        "usage": ("usage", "show tokens and cost by tool, profile, model or day"),
        "log": ("log", "show who had which key, and when"),
        "models": ("models", "list the models, with aliases and prices"),
        "doctor": ("doctor", "look for problems, and say how to fix each"),
    },
    "Change a profile": {
        "set": ("changing", "set or remove keys of a profile, such as budget or client_id"),
        "rename": ("changing", "give a profile another name"),
        "refresh": ("profiles", "renew a profile's token now"),
        "gateway": ("profiles", "store a secret header or parameter for a gateway"),
        "trust": ("profiles", "approve a changed address, or allow a secret to be shown again"),
        "consent": ("changing", "give or withdraw your agreement to use Claude subscriptions"),
        "logout": ("profiles", "forget a profile's secret, and revoke it where possible"),
        "remove": ("profiles", "log out of a profile and delete it"),
    },
    "Work on several machines": {
        "share": ("sharing", "move a profile's secret into the vault, for other machines to join"),
        "join": ("sharing", "use a profile that another machine has shared"),
        "leave": ("sharing", "stop using a shared profile on this machine"),
        "export": ("export", "write an encrypted archive for a new machine"),
    },
    "Look after the daemon": {
        "service": ("service", "install or uninstall the user service"),
        "store": ("store", "choose what protects the encrypted store of secrets, or reset it"),
        "lock": ("store", "make the daemon forget the store's key"),
        "unlock": ("store", "give the daemon the store's passphrase"),
        "restart": ("stop", "restart the daemon, to load an upgrade"),
        "stop": ("stop", "stop the daemon"),
    },
    "Other": {
        "demo": ("setup", "watch it work against a fake local API, with no real credential"),
        "completion": ("completion", "print shell completion for bash, zsh or fish"),
    },
}
COMMANDS = {name: entry for group in _BY_TASK.values() for name, entry in group.items()}

_EXAMPLES = """\
authctl use claude-code     share Claude Code's login
authctl add work            or store an API key, from a hidden prompt
authctl run -- my-tool      the tool works, and never sees the secret
authctl COMMAND --help      options and examples"""


class _Parser(argparse.ArgumentParser):
    """Takes a profile as a word or with -p, and gives a usage error as JSON if that was asked."""

    intermixed = False
    wants_json = False  # on the class, since a subcommand has a parser of its own

    def parse_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        parse = self.parse_known_intermixed_args if self.intermixed else self.parse_known_args
        parsed, unknown = parse(args)
        try:
            _take_profile(parsed, unknown)
        except (UsageError, argparse.ArgumentTypeError) as error:
            self.error(str(error))
        if unknown:
            self.error(f"unrecognized arguments: {' '.join(unknown)}")
        return parsed

    def error(self, message: str) -> NoReturn:
        if "sk-ant-" in message:
            message = re.sub(r"sk-ant-\S*", "<secret>", message)
            message += ". Secrets go in at the prompt or on stdin, never in arguments"
        if self.wants_json:
            _print_error(AuthctlError("bad_input", message, f"{self.prog} --help"))
        super().error(message)


def _take_profile(args: argparse.Namespace, unknown: list[str]) -> None:
    if "profile" not in args:
        return
    is_subject = "profile_is_needed" in args  # see `subject`
    given = [each for each in (args.profile, is_subject and args.name) if each]
    if not given and unknown and not unknown[0].startswith("-"):
        given = [named(unknown.pop(0))]
    if len(set(given)) > 1:
        raise UsageError(f"name one profile, not {' and '.join(given)}")
    if not given and is_subject and args.profile_is_needed:
        raise UsageError("name a profile")
    setattr(args, "name" if is_subject else "profile", next(iter(given), None))


def find(name: str) -> Command:
    importlib.import_module(f"authctl.cli.commands.{COMMANDS[name][0]}")
    return DECLARED[name]


def load(name: str) -> tuple[Command, argparse.ArgumentParser]:
    command, summary = find(name), COMMANDS[name][1]
    parser = _parser(f"authctl {name}", f"{summary[0].upper()}{summary[1:]}.", command.examples)
    parser.intermixed = command.intermixed
    command.configure(parser)
    return command, parser


def run(words: list[str]) -> int:
    if not words and "_ARGCOMPLETE" in os.environ:
        from authctl.cli.commands.completion import answer_the_shell

        answer_the_shell()
    if words[:1] == ["help"]:
        words = [*words[1:2], "--help"]
    shared: list[str] = []  # -p and --json may come before the command
    while words[1:] and re.fullmatch(r"-p.*|--profile(=.*)?|--json", words[0]):
        count = 2 if words[0] in ("-p", "--profile") else 1
        shared, words = [*shared, *words[:count]], words[count:]
    _Parser.wants_json = "--json" in [*shared, *words[: [*words, "--"].index("--")]]
    if not words or words[0] not in COMMANDS:
        _without_a_command(words)
    command, parser = load(words[0])
    # After an action such as `grant list`, but before the words of the tool that `run` starts.
    at = 2 if words[0] == "grant" else 1
    args = parser.parse_args([*words[1:at], *shared, *words[at:]])
    _Parser.wants_json = getattr(args, "json", False)
    try:
        return command.run(args) or 0
    except (UsageError, argparse.ArgumentTypeError) as error:
        parser.error(str(error))
    except (AuthctlError, OSError) as error:
        if _Parser.wants_json and not isinstance(error, BrokenPipeError):
            _print_error(error)
        raise


def _print_error(error: AuthctlError | OSError) -> None:
    """Write the error to stdout, in the socket's shape. Its words still go to stderr."""
    if isinstance(error, OSError):
        error = AuthctlError("failed", str(error))
    fields = {name: getattr(error, name) for name in ("code", "message", "fix", "retry_after")}
    print(json.dumps({"error": fields}), flush=True)


def _without_a_command(words: list[str]) -> NoReturn:
    about = "One login for every tool that calls Anthropic's API."
    for task, group in _BY_TASK.items():
        about += f"\n\n{task}:" + "".join(f"\n  {name:<11} {e[1]}" for name, e in group.items())
    top = _parser("authctl", about, _EXAMPLES)
    top.usage = "authctl [--version] COMMAND [OPTIONS]"
    top.add_argument("--version", action="version", version=f"authctl {__version__}")
    if not words:
        top.print_help()
        top.exit(2)
    top.parse_known_args(words[:1])  # --help and --version end here
    close = difflib.get_close_matches(words[0], COMMANDS, n=1)
    hint = f"did you mean {close[0]}?" if close else "see authctl --help"
    top.error(f"{words[0]!r} is not a command; {hint}")


def _parser(prog: str, about: str, examples: str) -> _Parser:
    return _Parser(
        prog=prog,
        description=about,
        epilog=f"examples:\n{textwrap.indent(textwrap.dedent(examples), '  ')}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new flag would break scripts that shortened an old one
    )
