"""Read the variables of a `.env` file with python-dotenv. Nothing is run.

A shell script is not interpreted. What it seems to set is reported with a doubt, so a syntax that
python-dotenv does not know can cause a question or a refusal, but never a guess.
"""

import io
import os
import re
from typing import NamedTuple

from dotenv.parser import parse_stream

from authctl.common.text import MAX_SECRET
from authctl.common.variables import KEY_VARIABLES
from authctl.errors import AuthctlError

MAX_SETTINGS = 2000
IN_A_SCRIPT = "in a file with shell commands or sections"
_CURLY_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
_EXPORT = re.compile(r"(?im)^ *(set +|declare -x +|\$env:)(?=\w+ *=)")
_YAML_KEY = re.compile(r"(?im)^([ -]*)(?:(anthropic[\w-]+): +|(?<=- )anthropic=)")  # or aider's
_REFERENCE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_MAX_REFERENCES = 16  # in one value, since each can multiply its length
# A name where it may be set or unset, and not only read.
_MENTION = re.compile(
    r"(?<![\w$])(?<!\$\{)(?:ANTHROPIC|CLAUDE|AWS|AZURE|GOOGLE|CLOUD_ML|VERTEX)_\w+"
    r"|\bANTHROPIC_\w+(?=:=)|(?<=\})_BASE_URL"
)
# A line that may skip others, group them, or load another file.
_SHELL_SYNTAX = re.compile(
    r"(?i)[(){}\[`|&<]|^['\"]|^(if|case|for|foreach|while|until|function|switch|begin"
    r"|return|exit|exec|goto|source|source_env|dotenv|eval|unset|setenv|remove-item|\.)(\s|$)"
)


class Setting(NamedTuple):
    """One place that sets a variable."""

    name: str
    value: str | None  # None if it cannot be read
    place: str  # such as "line 3"
    doubt: str | None = None  # continues "line 3 sets NAME"

    def __repr__(self) -> str:
        return f"{self.place} sets {self.name} {self.doubt or ''}".rstrip()


def mentions(text: str, place: str, doubt: str = "in a form that is not read") -> list[Setting]:
    return [Setting(name, None, place, doubt) for name in dict.fromkeys(_MENTION.findall(text))]


def read(text: str) -> list[Setting]:
    text = _EXPORT.sub("export ", text.translate(_CURLY_QUOTES))
    is_script = any(indent for indent, _ in _YAML_KEY.findall(text))  # it may be in any section
    text = _YAML_KEY.sub(lambda key: (key[2] or "ANTHROPIC_API_KEY").replace("-", "_") + "=", text)
    # Only these expand, so that a repository's file cannot send the shell's key anywhere.
    known = {"HOME": os.path.expanduser("~")}
    settings: list[Setting] = []
    after_key = False
    exports, capitals = "export ANTHROPIC_" in text, "ANTHROPIC_" in text
    for key, value, (source, first_line), _ in parse_stream(io.StringIO(text)):
        line = first_line + source.removesuffix(source.lstrip()).count("\n")
        place, source, name = f"line {line}", source.strip(), (key or "").upper()
        if after_key and line == first_line and re.fullmatch(r"(?![a-z]+$)[\w/+-]+", source):
            problem = f"{place} is no NAME=value; a line break may have cut the key above it short"
            raise AuthctlError("bad_input", problem)
        after_key = bool(value) and name in KEY_VARIABLES
        if not (key and key.isidentifier()) or value is None:
            settings += mentions(source, place)
            is_script |= bool(_SHELL_SYNTAX.search(source)) and not re.match(r"[\w.-]+=", source)
            continue
        known[key] = _expand(value, known)
        # A tool may not see an address that is written otherwise than its key.
        differs = (exports and not source.startswith("export")) or (capitals and key != name)
        doubt = "without `export`, or in lower case" if differs and "URL" in name else None
        settings += [Setting(name, known[key], place, doubt), *mentions(value, place)]
    if len(settings) > MAX_SETTINGS:
        raise AuthctlError("too_large", f"it sets more than {MAX_SETTINGS} variables")
    if is_script:
        return [each._replace(doubt=each.doubt or IN_A_SCRIPT) for each in settings]
    return settings


def _expand(value: str, known: dict[str, str]) -> str:
    value = _REFERENCE.sub(lambda ref: known.get(ref[1] or ref[2], ref[0]), value, _MAX_REFERENCES)
    return value[: MAX_SECRET + 1]
