"""`python -m bench [ROW...]`, which `make bench` runs once it has installed the peers."""

import argparse
import signal
import sys
import time
import traceback

from bench import report, rows
from bench.lab import PRODUCT, Lab
from harness.isolation import isolate, only_loopback

ROWS = rows.find()
RUNS = 5  # for the docs


def main():
    options = _parse()
    if sys.platform != "linux":
        sys.exit("bench: it reads /proc and needs a network namespace, so it runs on Linux only")
    if not (PRODUCT / "authctl").exists():
        sys.exit("bench: the peers are not installed. Run: make bench")
    isolate()
    if not only_loopback():
        sys.exit("bench: cannot leave the network. Allow user namespaces, or run it as root")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that all is stopped

    machine, failed, runs = report.machine(), [], []
    for _ in range(options.runs or (RUNS if options.write else 1)):
        runs.append([f for name in options.rows or ROWS for f in _row(name, options, failed)])
        print(f"\n{report.table(runs[-1])}\n", flush=True)
    figures = report.across(runs)
    if len(runs) > 1:
        machine = f"The median and the range of {len(runs)} full runs. {machine}"
        print(f"{report.table(figures)}\n")
    print(machine)
    if options.quick or options.profile:
        print("These figures are rough: the run was shortened or profiled.")
    if failed:
        machine += f"\nRows that failed, once for each run: {', '.join(failed)}."
    if options.write:
        report.write(figures, machine)
    if failed:
        sys.exit(f"bench: no figures for {', '.join(failed)}")


def _row(name, options, failed):
    print(f"{name}...", end=" ", file=sys.stderr, flush=True)
    started, figures = time.monotonic(), []
    try:
        with Lab(name, quick=options.quick, profile=options.profile) as lab:
            measured = list(ROWS[name](lab))
        figures = measured
    except Exception:
        traceback.print_exc()
        failed.append(name)
    print(f"{time.monotonic() - started:.0f} s", file=sys.stderr)
    return figures


def _parse():
    listed = "\n".join(f"  {name:11}{row.__doc__}" for name, row in ROWS.items())
    parser = argparse.ArgumentParser(
        prog="bench",
        description="Measure authctl beside its peers. A wrong answer exits 1; a miss does not.",
        epilog=f"rows:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="all, unless some are named")
    parser.add_argument("--quick", action="store_true", help="small counts, to see that it works")
    parser.add_argument("--profile", action="store_true", help="sample the daemon (needs root)")
    parser.add_argument("--write", action="store_true", help="make five runs, for the docs")
    parser.add_argument("--runs", type=int, metavar="N", help="another number of runs")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]}; these exist: {', '.join(ROWS)}")
    if options.write and (options.rows or options.quick or options.profile):
        parser.error("the docs show whole runs, so --write takes no rows, --quick or --profile")
    return options


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
