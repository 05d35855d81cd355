"""`authctld`: run the daemon in the foreground."""

import gc
import os
import signal
import sys

from authctl import __version__
from authctl.common import places, shims
from authctl.errors import AuthctlError
from authctl.spawn import EXIT_ALREADY_RUNNING, remove_folder
from authctld.base.handover import handover
from authctld.base.listener import SocketFile, socket_file
from authctld.base.log import log_crash, open_log
from authctld.process import service_manager, startup

_ABOUT = """\
Runs the credential daemon in the foreground, until SIGTERM or `authctl stop`.
You seldom need to: clients start it, and `authctl service install` keeps it running."""


def main() -> int:
    if sys.argv[1:]:
        _parse_arguments()
    code = _run()
    if places.is_standalone() and code != EXIT_ALREADY_RUNNING:
        # So that nobody waits for our lock or our ports.
        os.closerange(3, 1 + max(map(int, os.listdir("/dev/fd"))))
        sys.stdin.buffer.read()  # until its `run` has ended, which may still need the folder
        remove_folder(places.state_dir())
        os._exit(code)  # at once, since the job waits
    return code


def _run() -> int:
    # Both are inherited from whichever client started us, and from its thread.
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    startup.harden()
    shims.bypass()  # claude, command profiles and hooks must get the real programs
    try:
        handover.receive()
        inherited = service_manager.inherit()
        environment = dict(os.environ)  # before the daemon takes its own variables out
        places.ensure_private(places.state_dir())
        with startup.claim(supervised=inherited.control is not None) as locks:
            open_log(places.log_file())
            _serve(inherited, locks)
            if handover.leaving:
                handover.execute(environment)
    except (AuthctlError, OSError) as error:
        print(f"authctld: {error}", file=sys.stderr)
        return EXIT_ALREADY_RUNNING if getattr(error, "code", "") == "already_running" else 1
    except Exception as error:  # a traceback's messages could quote a secret
        log_crash("running", error)
        print(f"authctld: stopped by a bug; see {places.log_file()}", file=sys.stderr)
        return 1
    return 0


def _parse_arguments() -> None:
    import argparse

    parser = argparse.ArgumentParser(prog="authctld", description=_ABOUT)
    parser.add_argument("--version", action="version", version=f"authctld {__version__}")
    parser.add_argument("--check", action="store_true", help="only load the code and the config")
    if parser.parse_args().check:
        from authctld import daemon

        if problem := daemon.read_config().problem:
            print(problem.message)
        sys.exit(1 if problem else 0)


def _serve(inherited: service_manager.Inherited, locks: list[startup.Lock]) -> None:
    import trio

    from authctld import daemon

    gc.freeze()  # or each full collection walks every module, while tools wait
    # A socket of the service manager's stays when we go, so that the next client starts us again.
    if sock := inherited.control:
        trio.run(daemon.run, SocketFile(sock, sock.getsockname()), locks, inherited.proxy)
    else:
        with socket_file(places.socket_path()) as control:
            trio.run(daemon.run, control, locks, inherited.proxy)


if __name__ == "__main__":
    sys.exit(main())
