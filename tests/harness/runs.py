"""A tool under `authctl run`."""

import json
import subprocess

import httpx

from harness.home import AUTHCTL, wait_for
from harness.proxied import MESSAGE, MESSAGES

IDLE = """
import json, os, sys
print(json.dumps({"pid": os.getpid(), **os.environ}), flush=True)
sys.stdin.read()
"""


class Run:
    """A tool that only waits. The test makes its calls for it."""

    def __init__(self, home, *flags, cwd=None, script="agent.py", code=IDLE, **options):
        command = (AUTHCTL, "run", *flags, "--", "python3", home.write(script, code))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = home.spawn(*command, cwd=cwd or home.path, **pipes, **options)
        self.env = json.loads(self.process.stdout.readline())
        self.pid = self.env.pop("pid")
        self.id = wait_for(lambda: [g["id"] for g in grants(home) if g["pid"] == self.pid])[0]

    def ask(self):
        url, key = self.env["ANTHROPIC_BASE_URL"] + MESSAGES, self.env["ANTHROPIC_API_KEY"]
        return httpx.post(url, json=MESSAGE, headers={"x-api-key": key}, verify=False, timeout=60)


def grants(home, **fields):
    return home.call("grant.list", **fields)["grants"]
