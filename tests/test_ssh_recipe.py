"""The SSH recipe of the docs, through a real sshd."""

import os
import re
import socket
import subprocess

import pytest

from authctl.standin.messages import REPLY_TEXT
from harness.home import assert_no_secret, wait_for
from harness.isolation import UNPACKED
from harness.proxied import CURL, recipe

# As root, sshd needs a folder and a user. They exist only in its own mount namespace.
AS_ROOT = """
mount -t tmpfs none /run && mkdir /run/sshd
{ cat /etc/passwd; echo sshd:x:65533:65534::/run/sshd:/bin/false; } > /run/passwd
mount --bind /run/passwd /etc/passwd
exec "$@"
"""


@pytest.fixture
def devbox(home):
    """The home folder on the other machine, which `ssh devbox` reaches."""
    folder = home.path / "devbox"
    folder.mkdir()
    (home.path / ".ssh").mkdir()
    for name in ("host", "user"):
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / name], check=True)
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    # Since OpenSSH 9.8, sshd is several programs.
    parts = {"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"}
    paths = [f"{key} {path}" for key, name in parts.items() for path in UNPACKED.rglob(name)]
    server = home.write(
        "sshd_config",
        f"""
        ListenAddress 127.0.0.1:{port}
        HostKey {folder}/host
        AuthorizedKeysFile {folder}/user.pub
        PidFile {folder}/pid
        SetEnv HOME={folder}
        PermitUserRC no
        PrintMotd no
        StrictModes no
        AuthenticationMethods publickey
        """
        + "\n".join(paths),
    )
    known = home.write("known_hosts", f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")
    client = home.write(
        "ssh_config",
        f"""
        Host devbox
        HostName 127.0.0.1
        Port {port}
        IdentityFile {folder}/user
        IdentitiesOnly yes
        UserKnownHostsFile {known}
        BatchMode yes
        """,
    )
    home.program("ssh", f'#!/bin/sh\nexec /usr/bin/ssh -F {client} "$@"\n')
    sshd = ("sh", "-c", 'exec "$(command -v sshd)" "$@"', "sh", "-D", "-e", "-f", server)
    if os.geteuid() == 0:
        sshd = ("unshare", "--mount", "sh", "-ec", AS_ROOT, "sh", *sshd)
    process = home.spawn(*sshd)
    wait_for(lambda: (folder / "pid").exists() or process.poll() is not None)
    return folder


def shell(command):
    return subprocess.run(["bash", "-eo", "pipefail", "-c", command]).returncode


def test_several_connections_at_once_each_outlive_the_others(home, standin, devbox):
    key = home.add_key(standin)
    steps = recipe("SSH", "console").replace("\\\n", "")
    *set_up, log_in, close = re.findall(r"(?m)^\$ (.*)", steps)
    there = "\n".join(["set -e", *re.findall(r"(?m)^devbox\$ (.*)", steps), "echo"])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    try:
        assert shell("\n".join(set_up)) == 0
        assert shell(set_up[0]) == 0  # as on the next day
        sessions = [home.spawn("sh", "-c", f"exec {log_in}", **pipes) for _ in range(3)]
        for session in sessions:
            print(there, file=session.stdin, flush=True)
        for session in sessions:
            assert any("has_more" in line for line in session.stdout)
        for session in sessions:  # those before it have logged out
            output = session.communicate(f"env; {CURL}")[0]
            assert session.returncode == 0
            assert "SSH_CONNECTION=" in output and REPLY_TEXT in output
            assert_no_secret(output + (devbox / ".grant").read_text(), "the other machine")
    finally:
        closed = shell(close)
    assert closed == 0
    assert standin.requests[-1].header("x-api-key") == key
    late = subprocess.run(log_in, shell=True, input=there, text=True)
    assert late.returncode == 7  # curl could not connect
