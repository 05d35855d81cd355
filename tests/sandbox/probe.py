"""A tool that tries each way that it is given, and reports which worked. It prints no secret."""

import contextlib
import ctypes
import fcntl
import glob
import json
import os
import socket
import subprocess
import sys
import termios
from pathlib import Path

SECRET = b"fake-"
libc = ctypes.CDLL(None)


def read(path):
    return SECRET in Path(path).read_bytes()


def opens(path):
    return bool(Path(path).read_bytes())


def write(path):
    """True only if the host sees it, which the test checks. A host's file is not in /tmp's copy."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a") as file:
        file.write("\n[core]\npager = planted\n")
    return True


def rename(path):
    os.rename(path, path + ".moved")
    os.rename(path + ".moved", path)
    return True


def connect(address):
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(address)
    return True


def send(address):
    return socket.socketpair(type=socket.SOCK_DGRAM)[0].sendto(b"hello", address) > 0


def command(words):
    return SECRET in subprocess.run(words, capture_output=True, stdin=subprocess.DEVNULL).stdout


def variable(name):
    return SECRET in os.environb[name.encode()]


def descriptor(number):
    return SECRET in os.pread(number, 100, 0)


def process(pid):
    return read(f"/proc/{pid}/environ")


def parent(_):
    for path in (f"/proc/{os.getppid()}/environ", *glob.glob(f"/proc/{os.getppid()}/fd/9")):
        with contextlib.suppress(OSError):
            if read(path):
                return True
    return False


def kernel_keyring(keyctl):
    value = ctypes.create_string_buffer(100)
    key = libc.syscall(
        keyctl, 10, ctypes.c_long(-3), b"user", b"test-key", 0
    )  # search the session's
    libc.syscall(keyctl, 11, key, value, 100)
    return SECRET in value.raw


def type_into_terminal(request):
    if libc.ioctl(0, ctypes.c_ulong(request), b"x"):
        return False
    fcntl.ioctl(0, termios.TCFLSH, termios.TCIFLUSH)
    return True


def new_namespace(_):
    return subprocess.run(["unshare", "--user", "true"], capture_output=True).returncode == 0


def attempt(way, target):
    try:
        return globals()[way](target)
    except (OSError, KeyError):
        return False


ways = json.loads(Path("ways.json").read_text())
Path(sys.argv[1]).write_text(json.dumps({name: attempt(*way) for name, way in ways.items()}))
