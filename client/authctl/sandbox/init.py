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
_REFER, _RESOLVE_UNIX, _PATH_BENEATH = 1 << 13, 1 << 16, 1
_SET_FILTER, _NEW_LISTENER, _WAIT_KILLABLY = 1, 8, 32
_MAX_MESSAGE = 64


def main(run: _socket.socket, guard: _socket.socket, set_up: int, orders: int) -> None:
    sockets, seccomp, gate = _load(set_up)
    os.get_exec_path()  # loads what `execvpe` needs, before the guard covers the home
    # Made here, so that it is in the sandbox's network. `run` serves it.
    listener = _socket.socket()
    listener.bind(("127.0.0.1", 0))
    listener.listen(1024)
    if sockets:
        _keep_from_host_sockets(sockets)
    _send(guard, b"gate 0", _open_gate(seccomp, gate) if gate else -1)
    _send(run, b"ready 0", listener.detach())
    guard.close()
    if not run.recv(_MAX_MESSAGE):
        return
    _call("prctl", _PR_SET_DUMPABLE, 0, 0, 0, 0)  # the tool must not speak for us
    command, environment, folder, mask, stderr, terminal, is_in_front = _load(orders)
    os.dup2(stderr, 2)
    os.close(stderr)
    os.set_inheritable(run.fileno(), False)
    if terminal:
        os.setsid()  # so that /dev/tty no longer leads to the real terminal
        _call("ioctl", terminal[0], terminal[1], 0)
        os.set_inheritable(terminal[0], False)
    failure, failed = os.pipe()
    if (tool := os.fork()) == 0:
        try:
            run.send(b"pid 0")  # the kernel adds ours, as the host numbers it
            os.chdir(folder)
            if terminal:
                os.setpgid(0, 0)
                if is_in_front:
                    os.tcsetpgrp(terminal[0], os.getpid())
            for number in (_signal.SIGPIPE, _signal.SIGXFSZ):  # Python ignores these
                _signal.signal(number, _signal.SIG_DFL)
            _signal.pthread_sigmask(_signal.SIG_SETMASK, mask)
            os.execvpe(command[0], command, environment)
        except OSError as error:
            os.write(failed, b"%d" % (error.errno or 1))
        finally:
            os._exit(127)
    os.close(failed)
    run.send(b"errno " + (os.read(failure, _MAX_MESSAGE) or b"0"))
    while True:
        pid, status = os.waitpid(-1, os.WUNTRACED | os.WCONTINUED)
        if pid != tool:
            continue
        is_stopped = os.WIFSTOPPED(status)
        if terminal and is_stopped and os.WSTOPSIG(status) in (_signal.SIGTTIN, _signal.SIGTTOU):
            os.tcsetpgrp(terminal[0], tool)  # by this, `run` sees that it wants the keyboard
            os.killpg(tool, _signal.SIGCONT)
            continue
        run.send(b"status %d" % status)
        if os.WIFEXITED(status) or os.WIFSIGNALED(status):
            break
    run.recv(1)  # `run` looks at what is left, which ends when we do


def _keep_from_host_sockets(allowed: list[str]) -> None:
    handled = _number(_REFER | _RESOLVE_UNIX)
    ruleset = _call("syscall", _CREATE_RULESET, handled, len(handled), 0)
    # Any ruleset forbids moving files between folders, unless it has a rule for that.
    for path, right in {"/": _REFER, **dict.fromkeys(allowed, _RESOLVE_UNIX)}.items():
        rule = _number(right) + _number(os.open(path, os.O_PATH), 4)
        _call("syscall", _ADD_RULE, ruleset, _PATH_BENEATH, rule, 0)
    _call("syscall", _RESTRICT_SELF, ruleset, 0)


def _open_gate(seccomp: int, code: bytes) -> int:
    """Load the gate's filter, and return the descriptor on which its calls wait."""
    address = id(code) + bytes.__basicsize__ - 1  # where CPython keeps the bytes themselves
    program = _number(len(code) // 8, 2) + bytes(6) + _number(address)
    # The last flag, from Linux 5.19 on, keeps a signal from ending a call that is being answered.
    is_new = [part.zfill(3) for part in os.uname().release.split(".")[:2]] >= ["005", "019"]
    return _call("syscall", seccomp, _SET_FILTER, _NEW_LISTENER | _WAIT_KILLABLY * is_new, program)


def _send(line: _socket.socket, message: bytes, descriptor: int) -> None:
    passed = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, _number(descriptor, 4))]
    line.sendmsg([message], passed if descriptor >= 0 else [])
    if descriptor >= 0:
        os.close(descriptor)


def _load(descriptor: int):  # type: ignore[no-untyped-def]
    with open(descriptor, "rb") as file:
        return marshal.loads(file.read())


def _call(name: str, *arguments: int | bytes) -> int:
    """A function of libc. `ctypes` itself would add a third to this process's start."""
    libc = _ctypes.dlopen(None)  # type: ignore[arg-type]
    result: int = _ctypes.call_function(_ctypes.dlsym(libc, name), arguments)
    if result < 0:
        sys.exit(f"the kernel refused {name} {arguments[0]!r}")
    return result


def _number(value: int, size: int = 8) -> bytes:
    return value.to_bytes(size, sys.byteorder, signed=True)


if __name__ == "__main__":
    try:
        run, guard, set_up, orders = map(int, sys.argv[1:])
        main(_socket.socket(fileno=run), _socket.socket(fileno=guard), set_up, orders)
    except ConnectionError:
        pass  # `run` has gone
    os._exit(0)
