import os
import shutil
import subprocess

import pytest

from authctld.base.peer import describe


@pytest.mark.parametrize("name", ["cat", "a-name-that-the-kernel-cuts-short", "Google Chrome"])
def test_a_process_is_named_after_its_file(tmp_path, name):
    program = shutil.copy(shutil.which("cat"), tmp_path / name)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["cat"], executable=program, cwd=tmp_path, bufsize=0, **pipes) as child:
        child.stdin.write(b"x"), child.stdout.read(1)  # so it has started
        found = describe(child.pid)
    assert (found.program, found.exe, found.cwd) == (name, str(program), str(tmp_path))
    assert found.parents[0] == describe(os.getpid()).program
    assert describe(child.pid).started is None
