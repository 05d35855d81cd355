"""Show the programs on the PATH with their installations, and nothing beside them."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence

from authctl.common.files import read
from authctl.run.environment import WRAPPERS
from authctl.sandbox import secrets
from authctl.sandbox.view import Access, View, children, is_too_wide, is_within, parents, resolve

_SYSTEM = (
    "/usr /bin /sbin /lib /lib32 /lib64 /sys/devices/system/cpu /sys/fs/cgroup /nix/store"
    " /run/current-system /home/linuxbrew/.linuxbrew"
)
# Not `etc` or loose files, where package managers keep their tokens.
_PARTS = ("bin", "lib", "lib64", "libexec", "include", "share", "ssl", "pyvenv.cfg")
_HARMLESS = (".gitignore", ".lock", "CACHEDIR.TAG", "CHANGELOG.md", "LICENSE", "README.md")
_INTERPRETER = re.compile(r"(python|pypy|node|ruby|perl|bun|deno|bash)[\d.]*t?(\.exe)?")
_MAX_STEPS, _MAX_PROGRAMS = 8, 500


def system() -> View:
    view = View()
    for path in _SYSTEM.split():
        view.show(path)
    return view


def trusted(name: str, view: View) -> str | None:
    """Find a program on the PATH, leaving out the folders that the tool can write."""
    for folder in filter(os.path.isabs, os.get_exec_path()):
        if (path := shutil.which(name, path=folder)) and not view.may_be_planted(path):
            return path
    return None


def show_for(command: Sequence[str], view: View) -> list[str]:
    """Show the command's program and those on the PATH, and return the folders to search.

    Those may hold secrets: editable installs, and the folders beside loose programs.
    """
    words = command[:8] if os.path.basename(command[0]) in WRAPPERS else command[:1]
    venvs = [venv for word in words for venv in show(word, view)]
    folders = filter(os.path.isabs, dict.fromkeys(os.get_exec_path()))
    beside = [inner for folder in folders for inner in _show_folder(folder, view)]
    for usual in ("python3", ".venv/bin/python"):  # these may be in the project
        show(usual, view)
    sources = [folder for venv in venvs for folder in _editable_sources(venv)]
    return [view.show(folder) for folder in (*sources, *beside) if not view.may_be_planted(folder)]


def show(program: str, view: View) -> list[str]:
    """Show a program and its interpreter. Return the virtual environments that this took."""
    venvs, ahead, seen = [], [(program, False)], set[str]()
    while ahead and len(seen) < _MAX_STEPS:
        name, tool_chose = ahead.pop()
        if not (path := shutil.which(name)) or path in seen:
            continue
        seen.add(path)
        real, links = resolve(path)
        # In an earlier run the tool may have pointed a link or a `#!` line at a secret.
        tool_chose |= view.may_be_planted(path)
        if not tool_chose or _INTERPRETER.fullmatch(os.path.basename(real)):
            for step in (real,) if tool_chose else (*links, real):
                if prefix := _show_around(step, view):
                    venvs += [prefix] * os.path.exists(f"{prefix}/pyvenv.cfg")
            view.show(path)
        for prefix in venvs:  # with `venv --copies`, no link leads to the real interpreter
            ahead.append((f"{prefix}/bin/python", False))
            if home := re.search(r"(?m)^home *= *(.+)", read(f"{prefix}/pyvenv.cfg")):
                ahead.append((f"{home[1].strip()}/python3", False))
        if line := re.match(r"#! *(?:\S*/env +(?:-\S+ +)*)?([^\s\0]+)", read(real, 256)):
            # A name is looked up on the user's own PATH.
            by_name = _INTERPRETER.fullmatch(line[1])
            ahead.append((line[1], tool_chose and not by_name))
    return list(dict.fromkeys(venvs))


def _show_folder(folder: str, view: View) -> list[str]:
    """Show a folder of the PATH. Return its subfolders, unless it is part of an installation."""
    real = resolve(folder)[0]
    if view.access(real) or view.may_be_planted(folder) or is_too_wide(real):
        view.links |= resolve(folder)[1] if view.access(real) is Access.READ else {}
        return []
    _show_around(f"{real}/python", view)
    is_loose = not view.access(real)  # such as ~/bin, where each program has its own origin
    view.show(folder)
    origins = {}  # most share a link's target, or a `#!` line
    for path in children(real)[:_MAX_PROGRAMS] if is_loose else ():
        line = read(path, 256).partition("\n")[0]
        if os.path.islink(path) or line.startswith("#!"):
            origins[os.readlink(path) if os.path.islink(path) else line] = path
        if not os.access(path, os.X_OK) or (line.startswith("#!") and secrets.holds_key(path)):
            view.restrict(path, Access.HIDDEN)
    for path in (*origins.values(), f"{real}/python"):
        show(path, view)
    inner = (p for p in children(real) if is_loose and not p.endswith("/__pycache__"))
    return [path for path in inner if os.path.isdir(path) and not os.path.islink(path)]


def _show_around(path: str, view: View) -> str | None:
    """Show a program's installation. Return its prefix, if that has a `bin` and a `lib`."""
    if view.access(path):
        return None
    folder = os.path.dirname(path)
    prefix, name = os.path.split(folder)
    packages = [p for p in parents(path) if p.endswith("/node_modules")]
    if packages:
        view.show(packages[-1])
    elif _is_shared(folder) or _is_shared(prefix):
        for site in children(f"{prefix}/lib") if prefix.endswith("/.local") else ():
            view.show(site)  # as `pip install --user` and npm fill it
    elif name == "shims":
        view.show(prefix)
    elif name == "bin" and os.path.isdir(f"{prefix}/lib"):
        is_plain = set(os.listdir(prefix)) <= {*_PARTS, *_HARMLESS}  # then one mount will do
        for part in ("",) if is_plain else _PARTS:
            view.show(f"{prefix}/{part}")
        return prefix
    elif os.path.isdir(f"{folder}/node_modules"):  # a wrapper script beside its package
        view.show(f"{folder}/node_modules")
    return None


def _is_shared(folder: str) -> bool:
    return is_within(os.path.realpath(os.path.expanduser("~")) + "/.local/share", folder)


def _editable_sources(venv: str) -> Iterator[str]:
    for version in os.listdir(f"{venv}/lib"):
        site = f"{venv}/lib/{version}/site-packages"
        for name in os.listdir(site) if os.path.isdir(site) else ():
            for line in read(f"{site}/{name}").splitlines() if name.endswith(".pth") else ():
                if os.path.isabs(line) and os.path.isdir(line) and not _is_shared(line):
                    yield line
