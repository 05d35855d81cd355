"""Shims: scripts, first on the PATH, that send a plain command through `authctl run`."""

import os
import shlex
import shutil
import sys

from authctl.common import files, places

SKIP = "AUTHCTL_NO_SHIM"  # while it is set, a shim runs the real program
_SCRIPT = """\
#!/bin/sh
# Written by `authctl shim add {tool}`.
if [ -z "${skip}" ]; then
  {home}exec {python} -P -m authctl run -- {tool} "$@"
fi
# Take this shim's folder off the PATH, under any of its names, and run the real program.
rest=$PATH: PATH=
while [ -n "$rest" ]; do
  [ "${{rest%%:*}}/{tool}" -ef "$0" ] || PATH=${{PATH:+$PATH:}}${{rest%%:*}}
  rest=${{rest#*:}}
done
exec {tool} "$@"
"""


def folder() -> str:
    return os.path.join(places.state_dir(), "shims")


def path_without_shims() -> str:
    ours = os.path.realpath(folder())
    return os.pathsep.join(each for each in os.get_exec_path() if os.path.realpath(each) != ours)


def bypass() -> None:
    """For this process and all that it starts, even if a shell puts the shims back on the PATH."""
    os.environ[SKIP] = "1"
    if "PATH" in os.environ:
        os.environ["PATH"] = path_without_shims()


def add(tool: str) -> None:
    places.ensure_private(places.state_dir())
    places.ensure_private(folder())
    home = f"AUTHCTL_HOME={shlex.quote(places.state_dir())} " * bool(os.environ.get("AUTHCTL_HOME"))
    script = _SCRIPT.format(tool=tool, skip=SKIP, home=home, python=shlex.quote(sys.executable))
    files.write(os.path.join(folder(), tool), os.fsencode(script), 0o700)


def tools() -> list[str]:
    names = os.listdir(folder()) if os.path.isdir(folder()) else []
    return sorted(name for name in names if not name.startswith("."))


def real_program(tool: str) -> str | None:
    return shutil.which(tool, path=path_without_shims())


def is_active(tool: str) -> bool:
    """Whether this shell's PATH finds the shim first."""
    first = shutil.which(tool)
    return first is not None and os.path.samefile(first, os.path.join(folder(), tool))


def path_command() -> str:
    if os.environ.get("SHELL", "").endswith("fish"):
        return f"fish_add_path --move --path {shlex.quote(folder())}"
    return f'export PATH={shlex.quote(folder())}:"$PATH"'
