"""The table of commands. Only the module of the one that runs is loaded."""

import argparse
import importlib
import os
import re
import textwrap
from typing import NoReturn

from authctl import __version__
from authctl.cli.command import Command, UsageError

# name: (module in authctl.cli.commands, summary)
COMMANDS = {
    "setup": ("setup", "find or add a credential, test it, and install the service"),
    "status": ("status", "show every profile, and which one is active"),
    "run": ("run", "run a tool behind the proxy, so that it sees no secret"),
    "ps": ("grant", "show what is running, and what it is spending"),
    "kill": ("grant", "end a run: revoke its grant and stop its tool"),
    "shim": ("shim", "make a plain command, such as claude, go through run"),
    "headers": ("lookup", "print request headers, ready for curl -H @-"),
    "token": ("lookup", "print the bare key or access token"),
    "add": ("add", "add a profile: a named credential, such as an API key"),
    "import": ("importing", "store credentials from the shell or from a file"),
    "login": ("login", "log in with a browser"),
    "use": ("profiles", "choose the default profile, or bind one to this folder"),
    "refresh": ("profiles", "renew a profile's token now"),
    "trust": ("profiles", "approve a profile's changed base_url or token_url, or a looser reveal"),
    "logout": ("profiles", "forget a profile's secret, and revoke it where possible"),
    "remove": ("profiles", "log out of a profile and delete it"),
    "gateway": ("profiles", "store a secret header or parameter for a gateway"),
    "share": ("sharing", "move a profile's secret into the vault, for other machines to join"),
    "join": ("sharing", "use a profile that another machine has shared"),
    "leave": ("sharing", "stop using a shared profile on this machine"),
    "grant": ("grant", "manage grants: tokens that let a tool use a profile through the proxy"),
    "usage": ("usage", "show tokens and cost by tool, profile, model or day"),
    "log": ("log", "show who had which key, and when"),
    "models": ("models", "list the models, with aliases and prices"),
    "ask": ("ask", "send one prompt and stream the answer"),
    "doctor": ("doctor", "look for problems, and say how to fix each"),
    "service": ("service", "install or uninstall the user service"),
    "store": ("store", "choose what protects the encrypted store of secrets, or reset it"),
    "lock": ("store", "make the daemon forget the store's key"),
    "unlock": ("store", "give the daemon the store's passphrase"),
    "export": ("export", "write an encrypted archive for a new machine"),
    "restart": ("stop", "restart the daemon, to load an upgrade"),
    "stop": ("stop", "stop the daemon"),
    "demo": ("setup", "watch it work against a fake local API, with no real credential"),
    "completion": ("completion", "print shell completion for bash, zsh or fish"),
}

_EXAMPLES = """\
authctl add work            store an API key, from a hidden prompt
authctl run -- my-tool      the tool works, and never sees the key
authctl COMMAND --help      options and examples"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if "sk-ant-" in message:
            message = re.sub(r"sk-ant-\S*", "<secret>", message)
            message += ". Secrets go in at the prompt or on stdin, never in arguments"
        super().error(message)


def find(name: str) -> Command:
    module = importlib.import_module(f"authctl.cli.commands.{COMMANDS[name][0]}")
    command: Command = module.COMMANDS[name]
    return command


def load(name: str) -> tuple[Command, argparse.ArgumentParser]:
    command, summary = find(name), COMMANDS[name][1]
    parser = _parser(f"authctl {name}", f"{summary[0].upper()}{summary[1:]}.", command.examples)
    command.configure(parser)
    return command, parser


def run(words: list[str]) -> int:
    listing = "\n".join(f"  {name:<11} {summary}" for name, (_, summary) in COMMANDS.items())
    about = f"One login for every tool that calls Anthropic's API.\n\ncommands:\n{listing}"
    top = _parser("authctl", about, _EXAMPLES)
    top.usage = "authctl [--version] COMMAND [OPTIONS]"
    top.add_argument("--version", action="version", version=f"authctl {__version__}")
    if words[:1] in (["-p"], ["--profile"]) and len(words) > 2:
        words = [words[2], *words[:2], *words[3:]]
    if words[:1] == ["help"]:
        words = [*words[1:2], "--help"]
    if not words and "_ARGCOMPLETE" in os.environ:
        from authctl.cli.commands.completion import answer_the_shell

        answer_the_shell()
    if not words:
        top.print_help()
        return 2
    if words[0] not in COMMANDS:
        import difflib

        top.parse_known_args(words[:1])  # --help and --version end here
        close = difflib.get_close_matches(words[0], COMMANDS, n=1)
        hint = f"did you mean {close[0]}?" if close else "see authctl --help"
        top.error(f"{words[0]!r} is not a command; {hint}")
    command, parser = load(words[0])
    try:
        parse = (
            parser.parse_known_intermixed_args if command.intermixed else parser.parse_known_args
        )
        args, unknown = parse(words[1:])
        if unknown:
            may_be_profile = "profile" in args and not unknown[0].startswith("-")
            hint = ". A profile is named with -p" if may_be_profile else ""
            raise UsageError(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return command.run(args)
    except UsageError as error:
        parser.error(str(error))


def _parser(prog: str, about: str, examples: str) -> argparse.ArgumentParser:
    return _Parser(
        prog=prog,
        description=about,
        epilog=f"examples:\n{textwrap.indent(textwrap.dedent(examples), '  ')}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new flag would break scripts that shortened an old one
    )
