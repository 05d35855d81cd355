"""One run's sandbox, from its options to its report. This is all that `run` needs of it."""

import contextlib
import fcntl
import marshal
import os
import re
import shutil
import signal
import socket
import termios
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.machinery import SourceFileLoader
from importlib.util import MAGIC_NUMBER
from typing import NamedTuple

from authctl.common import places
from authctl.common.messages.tools import ToolSettings
from authctl.errors import AuthctlError
from authctl.run.child import name_and_state
from authctl.run.settings import config_text
from authctl.sandbox import bubblewrap, nofollow, project, signing, syscalls, variables
from authctl.sandbox.home import Home
from authctl.sandbox.network import Network
from authctl.sandbox.policy import Plan, Request, interpreter
from authctl.sandbox.terminal import Terminal
from authctl.sandbox.view import OWN_FOLDER, Access, real_path


class Options(NamedTuple):
    command: Sequence[str]
    name: str
    allow: Sequence[str] = ()
    allow_read: Sequence[str] = ()
    env: Sequence[str] = ()
    allow_host: Sequence[str] = ()
    allow_port: Sequence[int] = ()
    publish: Sequence[int] = ()
    no_network: bool = False
    clone: bool = False
    fresh_home: bool = False


class Session:
    """Plans the sandbox, which then exists inside a `with` block, as the tool's `Parent`."""

    pid = 0  # of its first process
    _heeds_guard = False  # if we end the sandbox sooner, the guard's failure is not the cause

    def __init__(self, options: Options, config: ToolSettings, warn: Callable[[str], None]) -> None:
        bubblewrap.check_system()
        in_config = re.findall(r"\$\{(\w+)", config_text())
        self.variables = variables.inherited(os.environ, options.env, in_config, warn)
        self.news: dict[str, list[str]] = {}  # afterwards: of each "branch", and what is "held"
        files = (config[key] for key in Request._fields[3:])  # type: ignore[literal-required]
        plan = Plan(Request(options.command, options.allow, options.allow_read, *files), warn)
        self._plan, self._warn, self._program = plan, warn, bubblewrap.find(plan.view)
        flags = (options.allow_host, options.allow_port, options.publish, options.no_network)
        self.network = Network(*flags, plan.remotes)
        self._home = Home(plan, options.name, is_fresh=options.fresh_home)
        self._clone = None
        if options.clone:
            from authctl.sandbox.clone import Clone  # slow to load

            self._clone = Clone(plan, self._program)
        plan.finish()
        if (agent := os.environ.get("SSH_AUTH_SOCK")) and real_path(agent) in plan.view.named:
            self.variables["SSH_AUTH_SOCK"] = real_path(agent)
        self._terminal: Terminal | None = None

    def __enter__(self) -> "Session":
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, no child can be awaited
        places.ensure_private(os.path.dirname(os.path.dirname(self._plan.scratch)))
        try:
            self._lay_out()
            self._spawn()
        except BaseException as error:
            shutil.rmtree(self._plan.scratch, ignore_errors=True)
            if isinstance(error, OSError):
                raise AuthctlError("sandbox", f"cannot make the sandbox ({error})") from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._line.close()
        self._process.kill()  # and, by --die-with-parent, all that is inside
        self._process.wait()
        if refused := self.network.close():
            self._warn(refused)
        self._hear()
        if self._heeds_guard and (failures := self.news.get("failed")):
            raise AuthctlError("sandbox", "; ".join(failures))

    def listen(self) -> socket.socket:
        """Wait until the sandbox is ready. The port is on its own loopback address."""
        try:
            _, self.pid, descriptor = bubblewrap.receive(self._line, "ready")
        except EOFError:
            self._heeds_guard = True
            raise bubblewrap.failure(self._process.communicate()[1]) from None
        self.network.attach(port := socket.socket(fileno=descriptor))
        self._heeds_guard = True
        if not self._hear(until="ready"):
            raise AuthctlError("sandbox", "the sandbox's guard has ended, so the tool has not run")
        return port

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], mask: Iterable[int]
    ) -> int:
        if not self.pid:
            self.listen().close()
        signing.start(self._plan)
        terminal = self._terminal
        orders = (list(command), dict(environment), self._plan.folder, list(map(int, mask)))
        inner = (terminal.inner, termios.TIOCSCTTY) if terminal else None
        more = (self._stderr, inner, bool(terminal and terminal.is_eager))
        # Not in arguments or bubblewrap's environment: the grant is among them.
        os.pwrite(self._orders, marshal.dumps(orders + more), 0)
        try:
            self._line.send(b"start")
            self._tool = bubblewrap.receive(self._line, "pid")[1]
            error = bubblewrap.receive(self._line, "errno")[0]
        except (EOFError, BrokenPipeError):
            raise AuthctlError("sandbox", "the sandbox ended before the tool started") from None
        if error:
            raise OSError(error, os.strerror(error))
        if terminal:
            terminal.relay(self.pid)
        fcntl.fcntl(self._line, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(self._line, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        return self._tool

    def statuses(self) -> Iterator[int]:
        while True:
            try:
                status = bubblewrap.receive(self._line, "status")[0]
            except BlockingIOError:
                return
            except EOFError:  # the kernel kills all of a sandbox with its first process
                status = signal.SIGKILL
            if os.WIFSTOPPED(status) and name_and_state(self._tool)[1] != "T":
                continue  # these queue up, so a stop may be over by now
            if terminal := None if os.WIFCONTINUED(status) else self._terminal:
                terminal.pause(status)
            yield status
            if terminal:
                terminal.resume()

    def _lay_out(self) -> None:
        """Make this run's own files, and the clone."""
        view, own = self._plan.view, f"{self._plan.scratch}/own"
        os.makedirs(own)
        if self._clone:
            self._clone.make(self._warn)
        source = os.path.join(os.path.dirname(__file__), "init.py")
        code = SourceFileLoader("init", source).get_code("init")  # from Python's cache
        files = {"init.pyc": MAGIC_NUMBER + bytes(12) + marshal.dumps(code)}
        shown = {OWN_FOLDER: own}
        for path, content in self.network.files().items():
            if os.path.exists(path):
                files[name := os.path.basename(path)] = content
                shown[real_path(path)] = f"{own}/{name}"
        with nofollow.opened(own) as folder:
            for name, content in files.items():
                nofollow.put(folder, name, nofollow.File(content))
        view.sources |= shown
        view.rules |= dict.fromkeys(shown, Access.READ)

    def _spawn(self) -> None:
        plan = self._plan
        with contextlib.suppress(OSError):
            self._terminal = Terminal()
        terminal = self._terminal
        inner = dict.fromkeys(terminal.streams, terminal.inner) if terminal else {}
        (self._line, for_run), (to_init, for_guard) = bubblewrap.line(), bubblewrap.line()
        sockets = [OWN_FOLDER, *filter(project.is_socket, plan.view.named)] * plan.has_landlock
        needs_gate = not self._clone or plan.shows_other_work or not plan.has_landlock
        gate = syscalls.compile_filter(syscalls.gated()) if needs_gate else b""
        set_up = syscalls.memory_file(marshal.dumps((sockets, syscalls.number("seccomp"), gate)))
        self._orders = syscalls.memory_file()
        self._stderr = os.dup(inner.get(2, 2))  # for the tool. Until it starts, errors come to us
        theirs = [for_run.detach(), for_guard.detach(), set_up, self._orders]
        words = ["--as-pid-1", interpreter(), "-I", "-S", f"{OWN_FOLDER}/init.pyc"]
        passed = [*theirs, self._stderr, *([terminal.inner] if terminal else [])]
        self._process = bubblewrap.start(
            self._program, plan.view, [*words, *map(str, theirs)], passed,
            stdin=inner.get(0), stdout=inner.get(1),
        )  # fmt: skip
        for descriptor in (*theirs[:3], self._stderr):
            os.close(descriptor)
        self._guard, to_run = bubblewrap.line()
        with to_init, to_run:
            if not os.fork():
                self._become_guard(to_init, to_run)
        os.close(plan.changes.descriptor)

    def _become_guard(self, to_init: socket.socket, to_run: socket.socket) -> None:
        """Run the guard in this fork, where no signal for the job or the terminal reaches it."""

        def tell(kind: str, text: str) -> None:
            try:
                to_run.send(os.fsencode(f"{kind} {text}")[: bubblewrap.MAX_MESSAGE])
            except ConnectionError:  # `run` has been killed
                if kind not in ("ready", "held"):
                    self._warn(text)

        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
            os.setsid()
            self._line.close()
            self._guard.close()
            from authctl.sandbox import guard  # loaded while `run` and bubblewrap are busy

            if guard.run(self._plan, self._home, self._clone, to_init, self._orders, tell):
                to_run.close()
                shutil.rmtree(self._plan.scratch, ignore_errors=True)
        finally:
            os._exit(0)

    def _hear(self, until: str = "") -> bool:
        """Take the guard's news until one kind comes. Returns False if the guard ends first."""
        while message := os.fsdecode(self._guard.recv(bubblewrap.MAX_MESSAGE)):
            kind, _, text = message.partition(" ")
            if kind == until:
                return True
            if kind == "warn":
                self._warn(text)
            else:
                self.news.setdefault(kind, []).append(text)
        return False
