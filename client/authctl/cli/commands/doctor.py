"""`doctor`."""

import os
import platform
from argparse import Namespace
from collections import Counter

from authctl import __version__
from authctl.cli.command import command, option
from authctl.cli.table import console, styled
from authctl.doctor import examine
from authctl.doctor.finding import scrubbed

_STYLES = {"ok": "green", "skip": "dim", "warn": "yellow", "FAIL": "bold red"}
_URL = option("--url", "try to reach this server, and not those of the profiles")


@command("doctor", "authctl doctor\nauthctl doctor --url https://gateway.example.com", _URL)
def _doctor(args: Namespace) -> int:
    out, counts = console(), Counter[str]()
    system = f"{platform.system()} {platform.release()} {platform.machine()}"
    out.print(f"authctl {__version__}, Python {platform.python_version()}, {system}\n")
    for topic, (level, message, fix) in examine(args.url):
        counts[level] += 1
        line = styled(
            (f"{level:<5}", _STYLES[level]), f"{topic:<12}", scrubbed(message, os.environ)
        )
        out.print(line, soft_wrap=True)
        if fix:
            out.print(styled(f"{'Run: ':>22}", (scrubbed(fix, os.environ), "bold")), soft_wrap=True)
    out.print(f"\n{counts['FAIL']} failed, {counts['warn']} warned, {counts['skip']} not checked.")
    return 1 if counts["FAIL"] else 0
