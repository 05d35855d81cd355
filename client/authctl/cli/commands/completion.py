"""`completion`. It starts no daemon.

For each shell, a script that sends the words typed so far and offers what comes back.

The words go on stdin, each ended by NUL, since a command line may hold a secret. The answer's
first line is `words`, `files`, or `command N` when another command starts after N words.
`word<TAB>meaning` lines follow.
"""

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tomllib
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from authctl.cli import parser as commands
from authctl.cli.command import Command
from authctl.common import places
from authctl.common.messages.grants import grant_list
from authctl.common.text import decode, printable
from authctl.connection import call_if_running
from authctl.errors import AuthctlError

_BASH = r"""
_authctl() {
    local lines=() line current=${COMP_WORDS[COMP_CWORD]}
    while IFS= read -r line; do lines+=("${line%%$'\t'*}"); done < <(
        printf '%s\0' "${COMP_WORDS[@]:1:COMP_CWORD}" |
            command authctl completion bash --answer 2>/dev/null
    )
    COMPREPLY=()
    case ${lines[0]-} in
    words) COMPREPLY=("${lines[@]:1}") ;;
    files) compopt -o default 2>/dev/null ;;
    command*)
        local start=$((${lines[0]#command } + 1))
        if declare -F _command_offset >/dev/null; then
            _command_offset "$start"
        elif ((start == COMP_CWORD)); then
            while IFS= read -r line; do COMPREPLY+=("$line"); done < <(compgen -c -- "$current")
        else
            compopt -o default 2>/dev/null
        fi
        ;;
    esac
}
# The bash that macOS ships has no compopt, and so always falls back on files.
if type compopt >/dev/null 2>&1; then
    complete -F _authctl authctl
else
    complete -o default -F _authctl authctl
fi
"""

_ZSH = r"""
#compdef authctl
_authctl() {
    local -a lines choices
    lines=("${(@f)$(printf '%s\0' "${(@)words[2,CURRENT-1]}" "$PREFIX" |
        command authctl completion zsh --answer 2>/dev/null)}")
    case $lines[1] in
    words)
        compset -P '--[^=]#='
        choices=("${(@)${(@)lines[2,-1]//:/\\:}/$'\t'/:}")
        _describe authctl choices
        ;;
    files) _files ;;
    command*)
        local skipped=$((${lines[1]#command } + 1))
        shift $skipped words
        ((CURRENT -= skipped))
        _normal
        ;;
    esac
}
if [[ $funcstack[1] == _authctl ]]; then
    _authctl "$@"
else
    compdef _authctl authctl
fi
"""

_FISH = r"""
function __authctl_complete
    set -l before (commandline -opc)
    set -e before[1]
    set -l current (commandline -ct)
    set -l lines (printf '%s\0' $before "$current" |
        command authctl completion fish --answer 2>/dev/null)
    switch "$lines[1]"
        case words
            set -l flag (string match -r -- '^--[^=]*=' "$current")
            for line in $lines[2..-1]
                printf '%s\n' "$flag$line"
            end
        case files
            __fish_complete_path "$current"
        case 'command *'
            set -l start (math (string replace 'command ' '' -- $lines[1]) + 1)
            complete -C (string join ' ' -- (string escape -- $before[$start..]) "$current")
    end
end
complete -c authctl -e
complete -c authctl -f -a '(__authctl_complete)'
"""

SCRIPTS = {"bash": _BASH.lstrip(), "zsh": _ZSH.lstrip(), "fish": _FISH.lstrip()}


_PROFILE_FLAGS = ("-p", "--profile")
_BUILT_IN = {"claude-code": "Claude Code's login", "env": "the daemon's environment"}
# A shell inserts a word as it is, so only these are offered.
_PLAIN = re.compile(r"[A-Za-z0-9._-]+")


class Answer(NamedTuple):
    action: str  # words, files or command N
    words: dict[str, str]  # each with its meaning


def complete(before: list[str], current: str) -> Answer:
    # bash splits --flag=value in three, and the others leave it whole.
    if current == "=":
        before, current = [*before, "="], ""
    elif current.startswith("--") and "=" in current and "--" not in before:
        flag, _, current = current.partition("=")
        before = [*before, flag]
    answer = _at_top(before, current)
    fitting = {w: m for w, m in answer.words.items() if w.startswith(current)}
    return Answer(answer.action, {w: m for w, m in fitting.items() if _PLAIN.fullmatch(w)})


def _at_top(before: list[str], current: str) -> Answer:
    start = 2 if before and before[0] in _PROFILE_FLAGS else 0
    if start > len(before):
        return Answer("words", _profiles())
    if before[start:] in ([], ["help"]):
        if current.startswith("-"):
            return Answer("words", {"--help": "list the commands", "--version": "show the version"})
        return Answer("words", {name: summary for name, (_, summary) in commands.COMMANDS.items()})
    if before[start] not in commands.COMMANDS:
        return Answer("words", {})
    return _within(commands.load(before[start])[1], before, start + 1, current)


def _within(table: ArgumentParser, before: list[str], start: int, current: str) -> Answer:
    # argparse has no public way to read a parser back.
    actions = [action for action in table._actions if action.help != SUPPRESS]
    flags = {flag: action for action in actions for flag in action.option_strings}
    slots = [action for action in actions if not action.option_strings]
    waiting = None
    for index, word in enumerate(before[start:], start):
        if waiting:
            waiting = waiting if word == "=" else None
        elif slots and _is_command(slots[0]) and (word == "--" or not word.startswith("-")):
            return Answer(f"command {index + (word == '--')}", {})
        elif word.startswith("-") and word != "-":
            waiting = flags[word] if word in flags and flags[word].nargs != 0 else None
        elif slots and isinstance(slots[0], argparse._SubParsersAction):
            inner = slots[0].choices.get(word)
            return _within(inner, before, index + 1, current) if inner else Answer("words", {})
        elif slots and slots[0].nargs not in ("*", "+"):
            slots.pop(0)
    if waiting:
        return _values(waiting, table.prog)
    if current.startswith("-") or not slots:
        return Answer("words", {flag: action.help or "" for flag, action in flags.items()})
    if _is_command(slots[0]):
        return Answer(f"command {len(before)}", {})
    return _values(slots[0], table.prog)


def _is_command(action: argparse.Action) -> bool:
    return action.nargs == argparse.REMAINDER or str(action.metavar).lstrip("- ").startswith("CMD")


def _values(action: argparse.Action, command: str) -> Answer:
    if isinstance(action, argparse._SubParsersAction):
        meanings = {each.dest: each.help or "" for each in action._choices_actions}
        return Answer("words", _bare(action.choices) | meanings)
    if action.choices:
        return Answer("words", _bare(map(str, action.choices)))
    if action.metavar == "P":
        auto = {"auto": "let authctl choose"} if command == "authctl use" else {}
        return Answer("words", _profiles() | auto)
    if action.metavar in ("ID", "ID|TOOL"):
        return Answer("words", _grants(with_names=action.metavar != "ID"))
    if action.metavar == "K":
        return Answer("words", _bare(_kinds()))
    return Answer("files" if action.metavar in ("FILE", "PATH", "DIR") else "words", {})


def _bare(words: Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(words, "")


def _kinds() -> list[str]:
    """Only the daemon's code knows them, and pressing Tab must not start a daemon."""
    code = "from authctld.credentials.profiles.edits import ADDABLE; print(*ADDABLE)"
    done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    return done.stdout.split()


def _grants(*, with_names: bool) -> dict[str, str]:
    with contextlib.suppress(AuthctlError, KeyError):  # an older daemon has no ids
        grants = call_if_running(grant_list)["grants"]
        ids = {each["id"]: each["name"] for each in grants if with_names or not each["standing"]}
        return ids | _bare(ids.values() if with_names else ())
    return {}


def _profiles() -> dict[str, str]:
    tables = None
    with contextlib.suppress(OSError, ValueError, RecursionError, AuthctlError):
        text = decode(Path(places.config_file()).read_bytes()).replace("\xa0", " ")
        tables = tomllib.loads(text).get("profiles")
    named = tables.items() if isinstance(tables, dict) else ()
    return {n: str(t.get("kind", "")) for n, t in named if isinstance(t, dict)} | _BUILT_IN


def _options(parser: ArgumentParser) -> None:
    parser.add_argument("shell", choices=tuple(SCRIPTS))
    parser.add_argument("--answer", action="store_true", help=SUPPRESS)  # for the scripts


def _completion(args: Namespace) -> int:
    if not args.answer:
        sys.stdout.write(SCRIPTS[args.shell])
        return 0
    *before, current = os.fsdecode(sys.stdin.buffer.read()).removesuffix("\0").split("\0")
    answer = complete(before, current)
    print(answer.action)
    for word, meaning in answer.words.items():
        print(f"{word}\t{printable(meaning)}" if meaning else word)
    return 0


COMMANDS = {
    "completion": Command(
        _completion,
        _options,
        'eval "$(authctl completion bash)"    (in ~/.bashrc)\n'
        'eval "$(authctl completion zsh)"     (in ~/.zshrc, after compinit)\n'
        "authctl completion fish > ~/.config/fish/completions/authctl.fish",
    )
}
