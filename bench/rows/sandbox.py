"""What `--sandbox` adds to the start of `run`."""

import subprocess
from statistics import median
from time import time

from bench.daemon import Daemon
from bench.figure import Figure, duration
from bench.lab import PRODUCT, free_port


def start(lab):
    """`run --sandbox` until its tool runs, beside plain `run`, in a git repository"""
    daemon = Daemon(lab)
    daemon.add_key("work", free_port())
    for files, limit in ((1_000, 50), (lab.size(20_000, 2_000), None)):
        folder = _repository(lab, files)

        def until_started(*flags, folder=folder):
            tool = ("sh", "-c", "date +%s.%N; cat .env")
            command = (PRODUCT / "authctl", "run", *flags, "--", *tool)
            before = time()
            output = subprocess.check_output(command, env=daemon.env, cwd=folder, text=True)
            assert ("SECRET" in output) != bool(flags)
            return float(output.split()[0]) - before

        ours, plain = lab.in_turn(lambda f=until_started: f("--sandbox"), until_started, rounds=41)
        added = [1000 * (a - b) for a, b in zip(ours, plain, strict=True)]
        yield Figure(
            f"Start of `run --sandbox`, among {files:,} files",
            duration(median(ours)),
            f"`run`: {duration(median(plain))}",
            median(added),
            " ms more",
            limit,
            rounds=added,
        )


def _repository(lab, files):
    folder = lab.folder()
    subprocess.run(["git", "init", "-q", folder], check=True)
    (folder / ".env").write_text("SECRET=none\n")
    for number in range(files):
        (below := folder / f"src/{number // 100}/{number // 10}").mkdir(parents=True, exist_ok=True)
        (below / f"file-{number}.py").touch()
    return folder


ROWS = {"sandbox": start}
