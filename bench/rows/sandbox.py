"""What `--sandbox` adds to the start of `run`, and to the work in it."""

import subprocess
import sys
import zipfile
from pathlib import Path
from statistics import median
from time import time

from bench.daemon import Daemon
from bench.figure import Figure, duration, ratio
from bench.lab import PRODUCT, free_port


def start(lab):
    """`run --sandbox` until its tool runs, beside plain `run`, in a git repository"""
    daemon = Daemon(lab)
    daemon.add_key("work", free_port())
    for files, limit in ((1_000, 100), (lab.size(20_000, 2_000), 250)):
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


def work(lab):
    """`git status` and `pip install` in a sandbox, beside the same under plain `run`"""
    daemon = Daemon(lab)
    daemon.add_key("work", free_port())
    folder = _repository(lab, files := lab.size(20_000, 2_000))
    who = "-c user.name=bench -c user.email=bench@example.com -c gc.auto=0"
    subprocess.run(f"git add src && git {who} commit -qm First", shell=True, cwd=folder, check=True)
    installed = _wheel(lab, project := _repository(lab, 0))
    pip = f"{sys._base_executable} -m pip install -q --no-index --disable-pip-version-check"
    for title, where, before, script in (
        (f"`git status` among {files:,} files", folder, "git status", "git status"),
        (f"`pip install` of {installed:,} files", project, "rm -rf site", f"{pip} -t site *.whl"),
    ):

        def seconds(*flags, where=where, steps=(before, "date +%s.%N", script, "date +%s.%N")):
            command = (PRODUCT / "authctl", "run", *flags, "--", "sh", "-ec", ";".join(steps))
            done = subprocess.run(
                command, env=daemon.env, cwd=where, capture_output=True, text=True
            )
            assert not done.returncode, done.stderr
            first, last = (float(line) for line in done.stdout.split("\n") if line[:1].isdigit())
            return last - first

        ours, plain = lab.in_turn(lambda f=seconds: f("--sandbox"), seconds, rounds=11)
        yield ratio(f"{title}, in a sandbox", ours, "outside", plain, duration, 1.3)


def _wheel(lab, folder):
    """Write a package whose modules are real ones, from the standard library."""
    sources = sorted(Path(zipfile.__file__).parent.glob("*/*.py"))[: lab.size(400, 20)]
    with zipfile.ZipFile(folder / "sample-1-py3-none-any.whl", "w") as wheel:
        for number, source in enumerate(sources):
            wheel.write(source, f"sample/part{number // 10}/{number}.py")
        wheel.writestr(
            "sample-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: sample\nVersion: 1"
        )
        wheel.writestr("sample-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("sample-1.dist-info/RECORD", "")
    return len(sources)


def _repository(lab, files):
    folder = lab.folder()
    subprocess.run(["git", "init", "-q", folder], check=True)
    (folder / ".env").write_text("SECRET=none\n")
    for number in range(files):
        (below := folder / f"src/{number // 100}/{number // 10}").mkdir(parents=True, exist_ok=True)
        (below / f"file-{number}.py").touch()
    return folder


ROWS = {"sandbox": start, "sandbox-work": work}
