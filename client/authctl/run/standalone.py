"""`run --standalone`: a daemon for one command, with the credential in the job's variables.

The daemon's stdin and stderr are a socket of ours. When that closes, as it does if we are killed,
the daemon stops and removes its folder. When the daemon's end closes, we know that it is gone.
"""

import contextlib
import fcntl
import glob
import json
import os
import re
import select
import socket
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping

from authctl import spawn
from authctl.common import locks, places, shell
from authctl.common.cloud_variables import CHAIN_VARIABLES, METADATA_SWITCHES
from authctl.common.messages.daemon import daemon_stop
from authctl.common.messages.fleet import fleet_join, fleet_offer
from authctl.common.messages.profiles import profile_configure
from authctl.common.variables import IDENTITY_COMMAND, Candidate, in_variables
from authctl.common.vault_variables import vault_table
from authctl.connection import call, connect
from authctl.errors import AuthctlError
from authctl.run.environment import without_copies

_PREFIX, _LOCK = "authctl-job-", "job.lock"
# With these a program asks its CI service for an identity token, or logs in to a vault.
_JOB_TOKENS = re.compile(
    r"ACTIONS_ID_TOKEN_REQUEST_\w+|BUILDKITE_AGENT_ACCESS_TOKEN|SYSTEM_ACCESSTOKEN"
    rf"|(VAULT|BAO)_SECRET_ID|{IDENTITY_COMMAND}"
)
_JWT = re.compile(r"eyJ[\w-]+\.eyJ[\w-]+\.")  # a GitLab job names its identity tokens itself
_SECRET_NAME = re.compile(r"\w*(TOKEN|SECRET|KEY|PASSWORD)\w*")


def without_job_tokens(variables: Mapping[str, str]) -> dict[str, str]:
    """Return a tool's variables without those that would fetch the credential, or their copies."""
    found = in_variables(os.environ, "")[:1]
    chains = [CHAIN_VARIABLES.get(each.kind) for each in found if isinstance(each, Candidate)]
    patterns = [_JOB_TOKENS, *filter(None, chains)]
    names = {name for name in os.environ if any(each.fullmatch(name) for each in patterns)}
    names -= set(METADATA_SWITCHES)
    names |= set(_SECRET_NAME.findall(os.environ.get(IDENTITY_COMMAND, "")))
    kept = {n: value for n, value in variables.items() if not (n in names or _JWT.search(value))}
    return without_copies(kept, (os.environ.get(n, "") for n in filter(_SECRET_NAME.match, names)))


@contextlib.contextmanager
def private_daemon(name: str | None, agreed: bool, warn: Callable[[str], None]) -> Iterator[None]:
    """Within the block, this process and its children talk to a daemon of their own."""
    vault = vault_table(os.environ)
    name = _profile(name or os.environ.get("AUTHCTL_PROFILE"), bool(vault), warn)
    # Not $TMPDIR if we can help it: that may be too long for a socket, or inside the project.
    above = "/tmp" if os.access("/tmp", os.W_OK) else tempfile.gettempdir()
    folder = os.path.realpath(tempfile.mkdtemp(prefix=_PREFIX, dir=above))
    os.environ.pop("AUTHCTL_SOCKET", None)
    os.environ.update(AUTHCTL_HOME=folder, AUTHCTL_STANDALONE=folder)
    config: dict[str, object] = {f"vault.{key}": value for key, value in (vault or {}).items()}
    config |= {"allow_subscription": agreed, "default_profile": "env"}
    config["profiles.env.reveal"] = "never"
    try:
        with open(places.config_file(), "w", encoding="utf-8", errors="replace") as file:
            for key, value in config.items():
                print(key, "=", json.dumps(value, ensure_ascii=False), file=file)
        with _daemon(folder):
            if vault:
                offer = call(fleet_offer, name=name)
                call(fleet_join, name=name, digest=offer["digest"], guest=True)
                changes = [[["default_profile"], name], [["profiles", name, "reveal"], "never"]]
                call(profile_configure, changes=changes)
            yield
            with contextlib.suppress(AuthctlError):
                for problem in call(daemon_stop, wait=0).get("unpublished", ()) if vault else ():
                    warn(problem)
    except AuthctlError as error:
        if error.has_code("needs_consent", "not_enabled"):
            message = "this is a Claude subscription, which Anthropic's terms keep for its own apps"
            raise AuthctlError("not_enabled", f"{message}. To use it anyway, pass --yes") from None
        raise error.for_a_job() from None
    finally:
        spawn.remove_folder(folder)


def _profile(name: str | None, has_vault: bool, warn: Callable[[str], None]) -> str:
    """Return the profile that pays. Where that is in doubt, refuse."""
    if shell.grant_in(os.environ):
        message = "this shell holds a grant, whose limits would not bind a daemon of its own"
        raise AuthctlError("bad_input", f"{message}. Leave out --standalone")
    if name and has_vault:
        return name
    if has_vault or name not in (None, "", "env"):
        message = "with --standalone, -p names a shared profile, and AUTHCTL_VAULT_PATH its place"
        raise AuthctlError("bad_input", f"{message}. Give both or neither")
    none = AuthctlError("missing", "--standalone found no credential, such as ANTHROPIC_API_KEY")
    first, *others = in_variables(os.environ, "the environment") or [none]
    if isinstance(first, AuthctlError):
        raise first
    if others:
        warn(f"several credentials are set, so the one that tools prefer pays: {first.origin}")
    return "env"


@contextlib.contextmanager
def _daemon(folder: str) -> Iterator[None]:
    # It gets all of the job's variables, which a cloud's library or an identity command may need.
    variables = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    variables |= dict.fromkeys(("CLAUDE_CONFIG_DIR", "CLAUDE_SECURESTORAGE_CONFIG_DIR"), folder)
    if not os.path.isdir(os.path.expanduser("~")):
        variables["HOME"] = folder
    line, theirs = socket.socketpair()
    with line, line.makefile(errors="replace") as said, open(f"{folder}/{_LOCK}", "wb", 0) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        lock.write(b"locked\n")
        with theirs:
            subprocess.run(
                spawn.daemon_command(),
                env=variables,
                stdin=theirs.fileno(),
                stdout=lock,
                stderr=theirs.fileno(),
                start_new_session=True,
                # Not our child, so that whatever kills the job's processes leaves it to tidy up.
                preexec_fn=lambda: os.fork() and os._exit(0),
            )
        try:
            _sweep(os.path.dirname(folder))
            while not (connection := connect(places.socket_path())):
                if select.select([line], [], [], 0.004)[0]:
                    line.shutdown(socket.SHUT_WR)
                    raise spawn.did_not_start(said.read())
            connection.close()
            yield
        finally:
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_WR)
                said.read()


def _sweep(above: str) -> None:
    """Remove the folders of jobs that were killed together with their daemons."""
    for path in glob.glob(f"{glob.escape(above)}/{_PREFIX}*/{_LOCK}"):
        with contextlib.suppress(OSError):
            is_ours = os.lstat(folder := os.path.dirname(path)).st_uid == os.geteuid()
            # An empty file's job has yet to lock it.
            if is_ours and os.path.getsize(path) and not locks.is_locked(path):
                spawn.remove_folder(folder)
