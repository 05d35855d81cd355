"""What needs no daemon: our files, and the caller's shell."""

import grp
import os
import pwd
import re
import shlex
import shutil
import stat
import sysconfig
from collections.abc import Iterator
from pathlib import Path

from authctl.common import files, places
from authctl.common.claude_code import claude_login_dir
from authctl.common.messages.lookup import Status
from authctl.doctor.finding import Finding, edit_config, read_log
from authctl.run.overrides import DOTENV, bypasses, in_dotenv, in_shell

_LOW_SPACE = 16 * 1024 * 1024
_PRIVATE = ("store.*", "authctld.*", "usage.*")
_SECRET_IN_CONFIG = re.compile(r"sk-ant-|://[^\s/:]*:[^\s/]*@|(?m:^ *key *= *[\"'](?!\$\{))")
# A Go program names its module. This one has moved from the first owner to the second.
_AUTHD = re.compile(rb"github\.com/(ubuntu|canonical)/authd")
_OURS = re.compile(rb"authctl\.cli|-m authctl|/authctl")  # the script, or a wrapper of it


def permissions() -> Iterator[Finding]:
    state, config = Path(places.state_dir()), Path(places.config_file())
    claude = Path(os.path.expanduser(claude_login_dir() or "~/.claude"))
    private = [state, *(path for name in _PRIVATE for path in sorted(state.glob(name)))]
    # Whoever can write the config can have a `command` profile run anything.
    barred = dict.fromkeys((config.parent, config), 0o022)
    barred |= dict.fromkeys((*private, claude / ".credentials.json"), 0o077)
    if _SECRET_IN_CONFIG.search(files.read_text(config)):
        barred[config] = 0o077
    found = list(filter(None, (_too_open(path, bits) for path, bits in barred.items())))
    yield from found or [Finding("ok", "the store and the config are yours alone")]


def _too_open(path: Path, bits: int) -> Finding | None:
    try:
        info = path.stat()
    except OSError:
        return None
    quoted, mode = shlex.quote(str(path)), stat.S_IMODE(info.st_mode)
    # Root may well provide a config, but not a store.
    if info.st_uid not in (os.geteuid(), *([0] if bits == 0o022 else [])):
        return Finding("FAIL", f"{path} belongs to another user", f'sudo chown "$USER" {quoted}')
    if bits == 0o022 and _is_own_group(info.st_gid):
        bits = 0o002
    if mode & bits:
        message = f"other users can {'open' if bits == 0o077 else 'change'} {path} (mode {mode:o})"
        return Finding("FAIL", message, f"chmod {700 if path.is_dir() else 600} {quoted}")
    return None


def _is_own_group(gid: int) -> bool:
    """Where each user has a group, the umask is often 002."""
    try:
        group = grp.getgrgid(gid)
        return group.gr_name == pwd.getpwuid(os.geteuid()).pw_name and not group.gr_mem
    except KeyError:
        return False


def disk() -> Iterator[Finding]:
    state = Path(places.state_dir())
    folder = next(path for path in (state, *state.parents) if os.path.lexists(path))
    quoted = shlex.quote(str(folder))
    if not folder.is_dir():
        yield Finding("FAIL", f"{folder} is not a folder", f"mv {quoted} {quoted}.old")
    elif not os.access(folder, os.W_OK | os.X_OK):
        yield Finding("FAIL", f"nothing can be saved in {folder}", f"chmod 700 {quoted}")
    elif (free := shutil.disk_usage(folder).free) < _LOW_SPACE:
        message = f"only {free // 1024} KiB are free, so a renewed login may not be saved"
        yield Finding("FAIL", message, f"df -h {quoted}")
    else:
        yield Finding("ok", f"{state} can be written")


def bugs() -> Iterator[Finding]:
    """The log gives a bug as a type and a place, and never its message."""
    text = files.read(places.log_file(), -1)
    found = re.findall(r" ERROR bug while (.*)", text.rpartition(" started, pid ")[2])
    if found:
        yield Finding("warn", f"please report a bug while {found[-1]}", read_log())
    else:
        yield Finding("ok", "no bug since the daemon's last start")


def command() -> Iterator[Finding]:
    folder = sysconfig.get_path("scripts")
    if not os.path.exists(os.path.join(folder, "authctl")):
        folder = sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    fix = f'export PATH={shlex.quote(folder)}:"$PATH"'
    first = shutil.which("authctl")
    content = Path(first).read_bytes() if first else b""
    if first is None:
        yield Finding("warn", "authctl is not on the PATH", fix)
    elif _AUTHD.search(content):
        message = f"{first} is first on the PATH, and it is another program, from Canonical's authd"
        yield Finding("FAIL", message, fix)
    elif _OURS.search(content) or "/shims/" in first:  # a version manager's hides its target
        yield Finding("ok", first)
    else:
        message = f"{first} is first on the PATH, and may be another program, such as Canonical's"
        yield Finding("warn", message, fix)


def variables(status: Status | None) -> Iterator[Finding]:
    selected = status["selected"]["profile"] if status and status["selected"] else None
    problems = bypasses(status["selected"]) if status and selected else in_shell("a profile")
    found = [Finding("warn", problem["message"], problem["fix"]) for problem in problems]
    for path in DOTENV:
        found += (
            Finding("warn", w.rstrip("."), places.edit_command(path)) for w in in_dotenv(path)
        )
    if status:
        found += _claude_folder(status)
    yield from found or [Finding("ok", "none overrules the chosen credential")]


def _claude_folder(status: Status) -> Iterator[Finding]:
    if not (ours := claude_login_dir()):
        return
    followed = [each["config_dir"] for each in status["profiles"] if "config_dir" in each]
    if os.path.realpath(os.path.expanduser(ours)) not in map(os.path.realpath, followed):
        message = (
            f"the daemon does not follow this shell's CLAUDE_CONFIG_DIR ({ours}). "
            "It belongs in [profiles.claude-code] config_dir"
        )
        yield Finding("warn", message, edit_config())
