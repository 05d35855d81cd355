import os
from subprocess import PIPE

import psutil
import pytest
import trio

from authctl.errors import AuthctlError
from authctld.base import programs
from authctld.base.handover import until


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_input_output_and_code_and_no_descriptor_is_left():
    before = psutil.Process().num_fds()
    done = await programs.run(["sh", "-c", "cat; echo no >&2; exit 3"], 30, stdin=b"x", stderr=PIPE)
    assert (done.returncode, done.stdout, done.stderr) == (3, b"x", b"no\n")
    assert (await programs.run(["true"], 30, stdin=bytes(2**20))).returncode == 0
    assert psutil.Process().num_fds() == before


async def test_a_slow_program_is_ended_with_its_children(tmp_path):
    script = "trap '' TERM; sleep 60 & echo $! > pid; wait"
    with pytest.raises(AuthctlError, match="`sh` did not finish in 1 s"):
        await programs.run(["/bin/sh", "-c", script], 1, cwd=tmp_path)
    child = int((tmp_path / "pid").read_text())
    await until(lambda: is_gone(child), 10)
    assert is_gone(child)


@pytest.mark.parametrize(
    ("command", "said"),
    [(["yes"], "more than 64 KiB"), (["/no/such"], "No such file"), (["sh", "\0"], "bad text")],
)
async def test_failures_name_the_cause(command, said):
    with pytest.raises(AuthctlError, match=said):
        await programs.run(command, 30)


async def test_a_started_program_runs_until_its_input_is_closed():
    process = await programs.start(["cat"], stdin=PIPE)
    with trio.move_on_after(0.1):
        await process.wait()
    assert process.poll() is None and os.getsid(process.pid) == process.pid
    await process.stdin.aclose()
    assert await process.wait() == 0
