"""The sandbox's first process. It starts the tool, and tells `run` when that stops or ends.

Bubblewrap's own first process reports no stops, and passes on no signals. This file runs alone
under `python -I -S`, and imports only what loads quickly. It starts with `run`'s signals blocked.
"""

import _ctypes
import _signal  # type: ignore[import-not-found]
import _socket
import marshal
import os
import sys

_PR_SET_DUMPABLE = 4
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446  # Landlock's, on every architecture
_REFER, _RESOLVE_UNIX, _SCOPE_ABSTRACT_UNIX, _PATH_BENEATH = 1 << 13, 1 << 16, 1, 1
_MAX_MESSAGE = 64


def main(channel: _socket.socket, orders: int, use_landlock: bool) -> None:
    _call("prctl", _PR_SET_DUMPABLE, 0, 0, 0, 0)  # the tool must not speak for us
    if use_landlock:
        _keep_from_host_sockets()
    # Made here, so that it is in the sandbox's network. `run` serves it.
    listener = _socket.socket()
    listener.bind(("127.0.0.1", 0))
    listener.listen(1024)
    passed = _number(listener.fileno(), 4)
    channel.sendmsg([b"ready 0"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, passed)])
    listener.close()
    os.get_exec_path()  # loads what `execvpe` needs, while `run` is busy
    if not channel.recv(_MAX_MESSAGE):
        return
    with open(orders, "rb") as file:
        command, environment, mask, stderr, links = marshal.loads(file.read())
    os.dup2(stderr, 2)
    os.close(stderr)
    os.set_inheritable(channel.fileno(), False)
    _link_into_home(environment["HOME"], links)
    failure, failed = os.pipe()
    if (tool := os.fork()) == 0:
        try:
            channel.send(b"pid 0")  # the kernel adds ours, as the host numbers it
            for number in (_signal.SIGPIPE, _signal.SIGXFSZ):  # Python ignores these
                _signal.signal(number, _signal.SIG_DFL)
            _signal.pthread_sigmask(_signal.SIG_SETMASK, mask)
            os.execvpe(command[0], command, environment)
        except OSError as error:
            os.write(failed, b"%d" % (error.errno or 1))
        finally:
            os._exit(127)
    os.close(failed)
    channel.send(b"errno " + (os.read(failure, _MAX_MESSAGE) or b"0"))
    while True:
        pid, status = os.waitpid(-1, os.WUNTRACED | os.WCONTINUED)
        if pid == tool:
            channel.send(b"status %d" % status)
            if os.WIFEXITED(status) or os.WIFSIGNALED(status):
                break
    channel.recv(1)  # `run` looks at what is left, which ends when we do


def _keep_from_host_sockets() -> None:
    handled = _number(_REFER | _RESOLVE_UNIX) + _number(0) + _number(_SCOPE_ABSTRACT_UNIX)
    ruleset = _call("syscall", _CREATE_RULESET, handled, len(handled), 0)
    # Any ruleset forbids moving files between folders, unless it has a rule for that.
    rule = _number(_REFER) + _number(os.open("/", os.O_PATH), 4)
    _call("syscall", _ADD_RULE, ruleset, _PATH_BENEATH, rule, 0)
    _call("syscall", _RESTRICT_SELF, ruleset, 0)


def _link_into_home(home: str, links: dict[str, str]) -> None:
    """So that `--allow ~/data` is at ~/data. In here, the tool's own links can do no harm."""
    record = f"{home}/.authctl-links"
    try:
        with open(record, "rb") as file:
            earlier = [
                path for path in os.fsdecode(file.read()).split("\0") if os.path.islink(path)
            ]
    except OSError:
        earlier = []
    for path in earlier:
        if not os.path.exists(path):
            os.unlink(path)
    for path, target in links.items():
        if not os.path.lexists(path):
            try:
                os.makedirs(os.path.dirname(path), exist_ok=True)
                os.symlink(target, path)
            except OSError:
                continue
    if earlier or links:
        with open(record, "wb") as out:
            out.write(os.fsencode("\0".join({*earlier, *links})))


def _call(name: str, *arguments: int | bytes) -> int:
    """A function of libc. `ctypes` itself would add a third to this process's start."""
    libc = _ctypes.dlopen(None)  # type: ignore[arg-type]
    result: int = _ctypes.call_function(_ctypes.dlsym(libc, name), arguments)
    if result < 0:
        sys.exit(f"the kernel refused {name} {arguments[0]!r}")
    return result


def _number(value: int, size: int = 8) -> bytes:
    return value.to_bytes(size, sys.byteorder)


if __name__ == "__main__":
    try:  # noqa: SIM105 (contextlib is slow to import)
        main(_socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]), sys.argv[3] == "landlock")
    except ConnectionError:
        pass  # `run` has gone
    os._exit(0)
