"""`authctl headers` and `status --short` as whole processes."""

from time import perf_counter

from bench.daemon import Daemon
from bench.figure import duration, ratio
from bench.lab import PRODUCT, RELEASE, RELEASE_NAME, output_of


def warm(lab):
    """`authctl headers`, beside an empty interpreter and the last release"""
    (daemon, headers), (_, last) = _prepare(lab), _prepare(lab, RELEASE)
    with daemon.under_load():
        ours, empty, old = lab.in_turn(headers, lambda: _python(daemon, "pass"), last, rounds=41)
    yield ratio("`authctl headers`", ours, "`python -c pass`", empty, duration, 1.8)
    yield ratio("`authctl headers`, again", ours, RELEASE_NAME, old, duration, 1)


def short(lab):
    """`authctl status --short`, beside an empty interpreter"""
    daemon, _ = _prepare(lab)

    def line():
        seconds, output = timed(daemon, "authctl", "status", "--short")
        assert output.startswith("sso")
        return seconds

    ours, theirs = lab.in_turn(line, lambda: _python(daemon, "pass"), rounds=41)
    yield ratio("`authctl status --short`", ours, "`python -c pass`", theirs, duration, 2)


def cold(lab):
    """the same with no daemon running, beside importing trio and httpx"""
    daemon, headers = _prepare(lab)
    daemon.stop()
    code = "import trio, httpx"

    def first():
        seconds = headers()
        daemon.stop()  # now, so that what it loads later does not slow the other side
        return seconds

    ours, theirs = lab.in_turn(first, lambda: _python(daemon, code), rounds=5)
    yield ratio("`authctl headers`, daemon not running", ours, f"`{code}`", theirs, duration, 2)


def timed(daemon, program, *words):
    """The seconds from starting a program of the product's venv to its exit, and its output."""
    started = perf_counter()
    output = output_of(daemon.program.with_name(program), *words, env=daemon.env)
    return perf_counter() - started, output


def _python(daemon, code):
    return timed(daemon, "python", "-c", code)[0]


def _prepare(lab, product=PRODUCT):
    daemon = Daemon(lab, product=product)
    authorization = daemon.add_login("sso", lab.standin())

    def headers():
        seconds, output = timed(daemon, "authctl", "headers")
        assert f"authorization: {authorization}" in output.splitlines()
        return seconds

    return daemon, headers


ROWS = {"command": warm, "short": short, "cold": cold}
