"""Start bubblewrap on a plan, and talk to the sandbox's first process."""

import contextlib
import fcntl
import marshal
import os
import re
import signal
import socket
import struct
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.machinery import SourceFileLoader
from importlib.util import MAGIC_NUMBER

from authctl.common import places
from authctl.common.files import read
from authctl.errors import AuthctlError
from authctl.run.child import in_foreground, name_and_state
from authctl.sandbox import guard, programs, syscalls
from authctl.sandbox.network import Network
from authctl.sandbox.policy import HOME, OWN_FOLDER, Plan, interpreter
from authctl.sandbox.view import Access, View, is_within

_ISOLATION = (
    "--unshare-user --unshare-pid --unshare-ipc --unshare-uts --unshare-cgroup-try --cap-drop ALL"
    " --die-with-parent --as-pid-1 --dev /dev --tmpfs /tmp --tmpfs /var/tmp --proc /proc"
)
_CONTAINER = "or run the tool in a container (`authctl grant create TOOL --container` shows how)"
_RESTRICTED = r"namespace|[ug]id map|RTM_NEW|mount proc|make / slave|pivot_root"
_MAX_RULES = 2500  # bubblewrap takes 9,000 arguments
_MAX_MESSAGE = 64
_MAX_NAME = 140  # bytes, on the strictest file system
_GIT_SETTINGS = ("user.name", "user.email", "init.defaultbranch", "core.autocrlf", "pull.rebase")


def check_system() -> None:
    if sys.platform != "linux":
        message = f"--sandbox needs Linux. Use a Linux machine, {_CONTAINER}"
        raise AuthctlError("sandbox", message)
    for descriptor in filter(os.path.isdir, (0, 1, 2)):  # `..` from there leads anywhere
        raise AuthctlError("sandbox", f"descriptor {descriptor} is a folder. Redirect it to a file")


def find(view: View) -> str:
    if not (program := programs.trusted("bwrap", view)):
        message = f"--sandbox needs bubblewrap, which is not on the PATH. Install it, {_CONTAINER}"
        raise AuthctlError("sandbox", message, "sudo apt install bubblewrap")
    return program


def try_out() -> str:
    """Start an empty sandbox, and return bubblewrap's path. This changes no file."""
    check_system()
    program, seccomp = find(View()), syscalls.compile_filter(unix_sockets=False)
    command = [program, "--ro-bind", "/", "/", *_ISOLATION.split(), "--seccomp", str(seccomp)]
    with open(seccomp, "rb"):
        done = subprocess.run(
            [*command, "/bin/sh", "-c", ":"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            pass_fds=[seccomp],
        )
    if done.returncode:
        raise _failure(done.stderr.decode(errors="replace"))
    return program


class Sandbox:
    """The tool's `Parent`."""

    pid: int

    def __init__(self, plan: Plan, home: str, network: Network, watchman: guard.Guard) -> None:
        self._plan, self._watchman, self._network = plan, watchman, network
        self._channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._channel.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        # Not in arguments or bubblewrap's environment: the grant is among them.
        self._orders = syscalls.memory_file()
        self._stderr = os.dup(2)  # for the tool. Until it starts, errors come to us
        with theirs:
            self._process = _spawn(plan, home, network, theirs.fileno(), self._orders, self._stderr)
        os.close(self._stderr)

    def listen(self) -> socket.socket:
        """Waits until the sandbox is ready. The port is on its own loopback address."""
        try:
            _, self.pid, descriptor = self._receive("ready")
        except EOFError:
            raise _failure(self._process.communicate()[1].decode(errors="replace")) from None
        self._watchman.watch(self.pid)
        self._network.attach(port := socket.socket(fileno=descriptor))
        return port

    def hang_up(self) -> None:
        self._channel.close()
        os.close(self._orders)

    def end(self) -> None:
        self.hang_up()
        self._process.kill()  # and, by --die-with-parent, all that is inside
        self._process.wait()

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], mask: Iterable[int]
    ) -> int:
        home, links = os.path.realpath(os.path.expanduser("~")), {}
        for path in self._plan.allowed:
            if is_within(path, home):
                links[HOME + path.removeprefix(home)] = path
        orders = (list(command), dict(environment), list(map(int, mask)), self._stderr, links)
        os.pwrite(self._orders, marshal.dumps(orders), 0)
        try:
            self._channel.send(b"start")
            self._tool, error = self._receive("pid")[1], self._receive("errno")[0]
        except (EOFError, BrokenPipeError):
            raise AuthctlError("sandbox", "the sandbox ended before the tool started") from None
        if error:
            raise OSError(error, os.strerror(error))
        fcntl.fcntl(self._channel, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(self._channel, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        return self._tool

    def statuses(self) -> Iterator[int]:
        try:
            while True:
                status = self._receive("status")[0]
                # These queue up, so a stop may be over by now.
                if not os.WIFSTOPPED(status) or name_and_state(self._tool)[1] == "T":
                    yield status
        except BlockingIOError:
            return
        except EOFError:  # the kernel kills all of a sandbox with its first process
            yield signal.SIGKILL

    def _receive(self, word: str) -> tuple[int, int, int]:
        """The message's number, its sender's pid, and the descriptor that it carries."""
        data, extras, _, _ = self._channel.recvmsg(_MAX_MESSAGE, 256, socket.MSG_CMSG_CLOEXEC)
        said, _, number = data.decode().partition(" ")
        if said != word:
            raise EOFError
        extra = {kind: struct.unpack_from("i", content)[0] for _, kind, content in extras}
        return int(number), extra[socket.SCM_CREDENTIALS], extra.get(socket.SCM_RIGHTS, -1)


@contextlib.contextmanager
def started(
    plan: Plan, tool: str, network: Network, warn: Callable[[str], None]
) -> Iterator[Sandbox]:
    """Nothing runs in it until `start`, and nothing after the block."""
    was_in_foreground = in_foreground()
    with contextlib.closing(guard.Guard(plan, warn)) as watchman:
        sandbox = Sandbox(plan, _home(tool, plan.project), network, watchman)
        try:
            watchman.fork(after_fork=sandbox.hang_up)  # while bubblewrap is busy
            yield sandbox
        finally:
            sandbox.end()
    for line in network.close():
        warn(line)
    if was_in_foreground and not in_foreground():
        _take_terminal_back()


def _home(tool: str, project: str) -> str:
    """One for each project too, so that work for one client cannot read or steer another's."""
    name = os.fsencode((tool + project).replace("%", "%%").replace("/", "%-"))
    if len(name) > _MAX_NAME:
        import hashlib  # slow to load

        name = hashlib.sha256(name).hexdigest().encode()
    home = os.path.join(places.state_dir(), "sandboxes", os.fsdecode(name))
    places.ensure_private(home)
    return home


def _spawn(plan: Plan, home: str, network: Network, *descriptors: int) -> "subprocess.Popen[bytes]":
    landlock = syscalls.landlock_guards_sockets()
    seccomp = syscalls.compile_filter(unix_sockets=landlock)
    contents = {name: os.fsencode(text) for name, text in _git_files(plan).items()}
    contents |= {"init.pyc": _compiled_init(), "empty": b""}
    files = {name: syscalls.memory_file(content) for name, content in contents.items()}
    options = [*_ISOLATION.split(), "--unshare-net", "--seccomp", str(seccomp)]
    options += ["--bind", home, HOME, "--dir", f"{OWN_FOLDER}/empty.d"]
    for name, file in files.items():
        options += ["--file", str(file), f"{OWN_FOLDER}/{name}"]
    for path in filter(os.path.exists, network.files()):
        plan.view.rules.pop(os.path.realpath(path), None)
    options += [*_mounts(plan.view, os.path.dirname(home)), "--chdir", plan.folder]
    for path in filter(os.path.exists, network.files()):
        files[path] = syscalls.memory_file(network.files()[path])
        at = options.index("--remount-ro")
        options[at:at] = ["--ro-bind-data", str(files[path]), os.path.realpath(path)]
    listed = syscalls.memory_file(os.fsencode("".join(f"{option}\0" for option in options)))
    command = [find(plan.view), "--args", str(listed), interpreter(), "-I", "-S"]
    command += [f"{OWN_FOLDER}/init.pyc", *map(str, descriptors[:2]), "landlock" * landlock]
    kept = ("LD_LIBRARY_PATH", "LANG", "LC_ALL", "LC_CTYPE")  # for our interpreter
    # What the terminal sends to all of us is for the tool, and would end bubblewrap.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - {signal.SIGCHLD})
    try:
        return subprocess.Popen(
            command,
            env={name: os.environ[name] for name in kept if name in os.environ},
            cwd="/",
            stderr=subprocess.PIPE,
            pass_fds=(seccomp, listed, *files.values(), *descriptors),
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for file in (seccomp, listed, *files.values()):
            os.close(file)


def _mounts(view: View, homes: str) -> Iterator[str]:
    os.close(os.open(empty := f"{homes}/empty", os.O_CREAT, 0o400))
    if len(mounts := view.mounts()) > _MAX_RULES:
        message = f"a sandbox covers at most {_MAX_RULES} files, and this would take {len(mounts)}"
        raise AuthctlError("sandbox", f"{message}. Change to one project's folder")
    for link, target in view.links.items():
        if not view.access(link):
            yield from ("--symlink", target, link)
    # Root may write to /proc/sys with no capability.
    read_only = ["/proc", "/"]
    for path, access in mounts:
        if access is not Access.HIDDEN:
            yield from ("--bind" if access is Access.WRITE else "--ro-bind", path, path)
        elif os.path.isdir(path):
            yield from ("--tmpfs", path)
            read_only.append(path)
        else:
            yield from ("--ro-bind", empty, path)
    if os.path.exists("/proc/keys"):
        yield from ("--ro-bind", empty, "/proc/keys")
    for path in read_only:
        yield from ("--remount-ro", path)


def _compiled_init() -> bytes:
    """From Python's cache, which the sandbox cannot see."""
    source = os.path.join(os.path.dirname(__file__), "init.py")
    code = SourceFileLoader("init", source).get_code("init")
    return MAGIC_NUMBER + bytes(12) + marshal.dumps(code)


def _git_files(plan: Plan) -> dict[str, str]:
    """A git config that has the user's name, and keeps git off what the tool cannot change."""

    def patterns(access: Access) -> list[str]:
        return [
            re.sub(r"[^\w./-]", "?", path.removeprefix(plan.folder))
            for path, given in plan.view.rules.items()
            if given is access and is_within(path, plan.folder)
            if access is Access.HIDDEN or not any(is_within(p, path) for p in plan.view.writable)
        ]

    # `git stash -u` and `git clean` would fail halfway on what is read-only.
    hidden, read_only = patterns(Access.HIDDEN), patterns(Access.READ)
    ignored = plan.git_settings.get("core.excludesfile", "~/.config/git/ignore")
    settings = {
        "include.path": "/etc/gitconfig",
        **{key: plan.git_settings[key] for key in _GIT_SETTINGS if key in plan.git_settings},
        "core.excludesFile": f"{OWN_FOLDER}/gitignore",
        "core.attributesFile": f"{OWN_FOLDER}/gitattributes",
        "filter.hidden.clean": "git cat-file blob :%f",
        "gc.auto": "0",  # it fails where another worktree is out of sight
    }
    config = ""
    for key, value in settings.items():
        section, _, name = key.rpartition(".")
        quoted = re.sub(r'["\\]', r"\\\g<0>", value).replace("\n", " ")
        config += f'[{section}]\n{name} = "{quoted}"\n'
    return {
        "gitconfig": config,
        "gitignore": "\n".join((read(os.path.expanduser(ignored)), *hidden, *read_only, "")),
        "gitattributes": "".join(f"{p} filter=hidden\n{p}/** filter=hidden\n" for p in hidden),
    }


def _failure(output: str) -> AuthctlError:
    said = (output.strip().splitlines() or ["it gave no reason"])[-1].removeprefix("bwrap: ")
    message = f"bubblewrap cannot make the sandbox ({said})"
    if re.search(_RESTRICTED, said):
        message += (
            ". This system restricts user namespaces. Allow them for bwrap (on Ubuntu with an "
            "AppArmor profile, elsewhere with the sysctl user.max_user_namespaces)"
        )
    else:
        message += ". Fix that"
    return AuthctlError("sandbox", f"{message}, {_CONTAINER}")


def _take_terminal_back() -> None:
    """A shell in the sandbox cannot give it back, since it cannot name our process group."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})
    for descriptor in (0, 1, 2):
        with contextlib.suppress(OSError):
            try:
                os.killpg(os.tcgetpgrp(descriptor), 0)
            except ProcessLookupError:
                os.tcsetpgrp(descriptor, os.getpgrp())
