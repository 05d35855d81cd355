"""Two races, each held open so that it happens every time."""

import subprocess
import sys

from authctl.common import places
from harness.home import AUTHCTL, wait_for

# The grant is made, and its call ends only after the stop has closed the proxy's port.
SLOW_GRANT = """
import pathlib, sys, trio, trio.testing
import authctld.__main__
from authctld.grants.grants import Grants

async def create(*arguments, real=Grants.create, **options):
    await real(*arguments, **options)
    pathlib.Path(sys.argv[0]).touch()
    try:
        await trio.sleep_forever()
    finally:
        with trio.CancelScope(shield=True):
            await trio.testing.wait_all_tasks_blocked()

Grants.create = create
sys.argv = sys.argv[1:]
sys.exit(authctld.__main__.main())
"""
# A process that is always running and has no variables looks like one in the middle of its exec.
BUSY_HELPER = """
import os, signal, subprocess
from authctl.run import child

child._GroupWitness._SCRIPT = spin = "while :; do :; done"
witness, left = child._GroupWitness(), None
try:
    print(child.left_running(child.Unconfined()))
    left = subprocess.Popen(["/bin/sh", "-c", spin], env={})
    print(child.left_running(child.Unconfined()))
finally:
    for each in filter(None, (witness, left)):
        os.kill(each.pid, signal.SIGKILL)
"""


def test_a_stop_during_env_is_clean(home, standin):
    home.add_key(standin)
    home.stop_daemon()
    daemon = home.spawn(sys.executable, "-c", SLOW_GRANT, made := home.path / "made")
    wait_for(home.is_listening)
    shell = home.spawn(AUTHCTL, "env", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for(made.exists)
    daemon.terminate()
    assert daemon.wait(60) == 0
    shell.wait(60)
    with open(places.log_file()) as log:
        assert "ERROR" not in log.read()
    assert "ANTHROPIC_API_KEY" in home.run("env").stdout


def test_runs_own_helper_is_never_taken_for_what_the_tool_left_running():
    said = subprocess.check_output([sys.executable, "-c", BUSY_HELPER], text=True, timeout=60)
    assert said.splitlines() == ["[]", "['sh']"]
