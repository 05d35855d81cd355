"""Sample the daemon with py-spy, and say where its time goes."""

import contextlib
import signal
import subprocess
import sys
from collections import Counter

from bench.lab import INSTALLED, TOOLS

_SHOWN = 25


@contextlib.contextmanager
def sampling(pid, row):
    path = INSTALLED / f"{row}.stacks"
    path.unlink(missing_ok=True)
    command = [TOOLS / "py-spy", "record", "--pid", str(pid), "--rate", "250", "--function"]
    command += ["--nonblocking", "--format", "raw", "--output", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as spy:
        try:
            said = spy.stdout.readline()
            # The daemon bars its own user from reading its memory.
            assert b"Sampling" in said, f"py-spy did not attach, and it needs root: {said}"
            yield
        finally:
            spy.send_signal(signal.SIGINT)
            spy.communicate()
    print(f"\n{_summary(path.read_text())}\nAll stacks: {path}", file=sys.stderr)


def _summary(stacks):
    """The dearest functions in lines of `outer;inner COUNT`."""
    own, within = Counter(), Counter()
    for line in stacks.splitlines():
        stack, _, count = line.rpartition(" ")
        functions = (stack or "(no Python frame)").split(";")
        own[functions[-1]] += int(count)
        within.update(dict.fromkeys(functions, int(count)))
    total = own.total()
    lines = [f"  own  with callees  ({total} samples)"]
    for function, count in own.most_common(_SHOWN):
        lines.append(f"{count / total:5.1%} {within[function] / total:13.1%}  {function}")
    return "\n".join(lines)
