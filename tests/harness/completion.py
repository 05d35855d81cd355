"""Ask for completions as a shell does."""

import os
import subprocess

from harness.home import AUTHCTL


def offered(typed):
    line = f"authctl {typed}"
    asked = {"_ARGCOMPLETE": "1", "COMP_LINE": line, "COMP_POINT": str(len(line))}
    command = ["sh", "-c", '"$0" 8>&1', AUTHCTL]
    output = subprocess.check_output(command, env=os.environ | asked, cwd=os.environ["HOME"])
    return output.decode().split()
