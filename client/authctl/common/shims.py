"""Shims: scripts, first on the PATH, that send a plain command through `authctl run`."""

import contextlib
import os
import re
import shlex
import shutil
import sys
from collections.abc import Collection

from authctl.common import files, places

# While it is set, a shim runs the real program. `run` sets it to IN_A_RUN, which still leaves a
# tool to `run` if it has a guard, or if a profile is named for it.
SKIP, IN_A_RUN = "AUTHCTL_NO_SHIM", "run"
_SCRIPT = """\
#!/bin/sh
# Written by `authctl shim add {tool}`.
if [ -z "${skip}" ] ||
  {{ [ "${skip}" = {in_a_run} ] && {{ [ -e {guard} ] || [ -n "$AUTHCTL_PROFILE" ]; }}; }}; then
  [ -x {python} ] && {home}exec {python} -P -m authctl run -- {tool} "$@"
  # An upgrade has moved that Python.
  {home}exec authctl run -- {tool} "$@"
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
    ours = [os.path.realpath(each) for each in (folder(), _guards(), _for_shells())]
    return os.pathsep.join(p for p in os.get_exec_path() if os.path.realpath(p) not in ours)


def bypass() -> bool:
    """Skip the shims in this process and all that it starts. Return whether the PATH had them."""
    had_them = os.path.realpath(folder()) in map(os.path.realpath, os.get_exec_path())
    os.environ[SKIP] = "1"
    if "PATH" in os.environ:
        os.environ["PATH"] = path_without_shims()
    return had_them


def guard(confined: Collection[str], with_shims: bool) -> dict[str, str]:
    """Return the variables that send these tools through `run` even from inside another run.

    A guard is a shim in a folder of its own, which is on the PATH only there. `with_shims` puts
    the others back too, for a tool that is given AUTHCTL_PROFILE.
    """
    for tool in set(tools(_guards())) - set(confined):
        with contextlib.suppress(OSError):
            os.unlink(os.path.join(_guards(), tool))
    for tool in confined:
        add(tool, _guards())
        if tool in tools():
            add(tool)  # it may be from before there were guards
    ours = [_guards()] * bool(confined) + [folder()] * with_shims
    path = {"PATH": os.pathsep.join((*ours, *os.get_exec_path()))} if ours else {}
    return {SKIP: IN_A_RUN, **path}


def _guards() -> str:
    return os.path.join(places.state_dir(), "guards")


def _for_shells() -> str:
    return os.path.join(places.state_dir(), "env-shims")


def for_this_shell(tool: str) -> str | None:
    """Return a folder with a shim for this tool alone, if the tool is here and none catches it."""
    if is_active(tool) or not real_program(tool):
        return None
    add(tool, _for_shells())
    return _for_shells()


def add(tool: str, place: str | None = None) -> None:
    place = place or folder()
    script = _SCRIPT.format(
        tool=tool,
        skip=SKIP,
        in_a_run=IN_A_RUN,
        guard=shlex.quote(os.path.join(_guards(), tool)),
        home=f"AUTHCTL_HOME={shlex.quote(places.state_dir())} " * bool(os.getenv("AUTHCTL_HOME")),
        python=shlex.quote(sys.executable),
    )
    if files.read(path := os.path.join(place, tool)) != script:
        places.ensure_private(places.state_dir())
        places.ensure_private(place)
        files.write(path, os.fsencode(script), 0o700)


def tools(place: str | None = None) -> list[str]:
    names = os.listdir(place) if os.path.isdir(place := place or folder()) else []
    return sorted(name for name in names if not name.startswith("."))


def finds_authctl(tool: str) -> bool:
    """Say whether a shim's Python is still there, or else an authctl on the PATH."""
    python = re.search(r"exec (.+) -P -m authctl run", script := files.read(f"{folder()}/{tool}"))
    if python and os.path.exists("".join(shlex.split(python[1]))):
        return True
    return "exec authctl run" in script and bool(shutil.which("authctl"))


def real_program(tool: str) -> str | None:
    return shutil.which(tool, path=path_without_shims())


def is_active(tool: str) -> bool:
    """Whether this shell's PATH finds the shim first."""
    first, ours = shutil.which(tool), (f"{each}/{tool}" for each in (folder(), _for_shells()))
    return first is not None and os.path.realpath(first) in map(os.path.realpath, ours)


def path_command() -> str:
    if os.environ.get("SHELL", "").endswith("fish"):
        return f"fish_add_path --move --path {shlex.quote(folder())}"
    return f'export PATH={shlex.quote(folder())}:"$PATH"'
