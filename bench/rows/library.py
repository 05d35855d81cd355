"""The Python library, and a standalone job's start."""

import subprocess
import sys
from statistics import median
from time import perf_counter

from bench import messages
from bench.daemon import Daemon
from bench.figure import Figure, duration, ratio
from bench.lab import PRODUCT, output_of
from bench.rows.starts import timed
from harness.proxied import MESSAGE

# For each line that it reads, it prints the median time of 30 calls.
_CALLER = f"""
import anthropic, authctl, statistics, sys, timeit
client = anthropic.Anthropic(**({{}} if sys.argv[1:] else authctl.sdk_options(name="sdk")))
for _ in sys.stdin:
    times = timeit.repeat(lambda: client.messages.create(**{MESSAGE}), repeat=30, number=1)
    print(statistics.median(times), flush=True)
"""


def importing(lab):
    """`import authctl`, beside an empty interpreter"""
    daemon = Daemon(lab)
    used = "from authctl import headers"  # a bare import loads next to nothing
    sides = [lambda c=c: timed(daemon, "python", "-c", c)[0] for c in (used, "pass")]
    ours, empty = lab.in_turn(*sides, rounds=41)
    figure = ratio(f"`{used}`", ours, "`python -c pass`", empty, duration)
    more = [(a - b) * 1000 for a, b in zip(ours, empty, strict=True)]
    yield Figure(*figure[:3], median(more), " ms more", 15, rounds=more)


def sdk_call(lab):
    """a small call through `sdk_options()`, beside the same call made directly"""
    daemon, standin = Daemon(lab), lab.standin()
    key = standin.add_key(messages.KEY)
    daemon.add_key("work", int(standin.url.rpartition(":")[2]))

    def caller(*words, **variables):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _CALLER, *words]  # the product's venv has no SDK
        process = lab.enter_context(subprocess.Popen(command, env=daemon.env | variables, **pipes))
        return lambda: print(file=process.stdin, flush=True) or float(process.stdout.readline())

    direct = caller("direct", ANTHROPIC_API_KEY=key, ANTHROPIC_BASE_URL=standin.url)
    ours, theirs = lab.in_turn(caller(), direct, rounds=15)
    assert daemon.usage("sdk")["requests"] == 30 * (len(ours) + 1)
    yield ratio("Small call through `sdk_options()`", ours, "direct", theirs, duration, 1.5)


def standalone(lab):
    """`run --standalone -- true`, beside `run` when it has to start the daemon"""
    daemon, standin = Daemon(lab), lab.standin()
    daemon.add_key("work", int(standin.url.rpartition(":")[2]))
    daemon.stop()
    job = daemon.env | {"ANTHROPIC_API_KEY": messages.KEY, "ANTHROPIC_BASE_URL": standin.url}

    def run(env, *flags):
        started = perf_counter()
        output_of(PRODUCT / "authctl", "run", *flags, "--", "true", env=env)
        seconds = perf_counter() - started
        daemon.stop()
        return seconds

    ours, cold = lab.in_turn(lambda: run(job, "--standalone"), lambda: run(daemon.env), rounds=7)
    yield ratio("`run --standalone`, start to exit", ours, "cold `run`", cold, duration, 1.3)


ROWS = {"import": importing, "sdk": sdk_call, "standalone": standalone}
