"""Name a run after its command, without repeating a word that may be a secret."""

import itertools
import os
import re
import shutil

SHELL_SYNTAX = re.compile(r"[=\s]")  # in a word that names no program, the rest may be a secret
_INTERPRETER = re.compile(r"(python|pypy|node|bun|deno|ruby)[\d.]*")


def program(word: str) -> str:
    return label(word if shutil.which(word) else SHELL_SYNTAX.split(word)[0])


def label(path: str) -> str:
    name = re.sub(r"[^A-Za-z0-9._-]+", "-", os.path.basename(path)).strip("._-")[:64]
    return "tool" if not name or name.startswith("sk-ant-") else name


def script(command: list[str]) -> str | None:
    """Return the file or module that an interpreter runs."""
    if _INTERPRETER.fullmatch(os.path.basename(command[0])):
        for before, word in itertools.pairwise(command):
            if word in ("-c", "-e", "-p", "--eval", "-"):
                break
            if before == "-m" or (before not in ("-r", "--require") and os.path.isfile(word)):
                return label(word)
    return None
