"""The speed of the sandbox's network."""

import os
from functools import partial
from statistics import median

from bench.daemon import Daemon
from bench.figure import MB, Figure, megabytes
from bench.lab import PRODUCT, free_port, output_of
from sandbox.network.world import World


def download(lab):
    """curl fetches 500 MB by name from a local server, in the sandbox and outside"""
    daemon, size = Daemon(lab), lab.size(500, 50) * MB
    daemon.add_key("work", free_port())
    (daemon.home.path / "project").mkdir()
    world = World(daemon.home)
    (world.www / "large").touch()
    os.truncate(world.www / "large", size)

    def speed(*flags):
        curl = ["curl", "-sf", "-o/dev/null", "-w%{size_download} %{speed_download}"]
        run = [*daemon.home.become, PRODUCT / "authctl", "run", *flags, "--", *curl]
        got, rate = output_of(*run, "http://public.test/large", env=daemon.env).split()
        assert int(got) == size
        return float(rate) / MB

    ways = {"--sandbox": (), "--allow-host": ("--allow-host", "public.test")}
    sides = [partial(speed, "--sandbox", *flags) for flags in ways.values()]
    *ours, outside = lab.in_turn(*sides, speed, rounds=3)
    (world.www / "large").unlink()
    for flag, rounds in zip(ways, ours, strict=True):
        shown, beside = (f"{megabytes(median(each) * MB)}/s" for each in (rounds, outside))
        work = f"A download under `run {flag}`"
        yield Figure(work, shown, f"`run`: {beside}", median(rounds), " MB/s", 300, True, rounds)


ROWS = {"download": download}
