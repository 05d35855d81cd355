"""Ten times the usual number of profiles, grants and usage rows."""

import datetime
import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

import httpx

from authctld.usage import database, ledger
from authctld.usage.database import Tally, UsageKey
from bench import messages
from bench.daemon import Daemon
from bench.figure import Figure, duration, ratio
from bench.lab import LOOPBACK
from bench.rows.lookups import medians_in_turn
from bench.rows.starts import timed

_MODELS = ("claude-opus-4-5", "claude-sonnet-4-5", "claude-haiku-4-5", "claude-opus-4-1")
_GRANTS_EACH = 10
_HOMES = {}  # filling one takes long, so later runs start from a copy
_DEFAULT_DAYS = 30  # of `authctl usage`
_TALLY = Tally(1, 0, 5000, 700, 20_000, 1000, 0.035, 0, 0, 1, 0.8, 9.5)


def tenfold(lab):
    """100 profiles, 1,000 grants and a million usage rows, beside a tenth of each"""
    profiles, days = lab.size(100, 10), lab.size(250, 40)
    standin = lab.standin()
    daemon, lookup = _filled(lab, standin, profiles, days)
    small, small_lookup = _filled(lab, standin, profiles // 10, days)
    grants = profiles * _GRANTS_EACH

    def usage(each, flags, rows):
        assert json.loads(each.authctl("usage", "--json", *flags))["total"]["requests"] == rows
        seconds, chart = timed(each, "authctl", "usage", *flags)
        assert "tool" in chart
        return seconds

    with daemon.under_load():
        ours, usual = medians_in_turn(lab, lookup, small_lookup)
        work = f"Look-up, {profiles} profiles and {grants:,} grants"
        yield ratio(work, ours, "a tenth", usual, duration, 1.2)
        daily = grants * len(_MODELS)
        for flags, span in (((), _DEFAULT_DAYS), (("--all",), days)):
            ours, usual = lab.in_turn(
                partial(usage, daemon, flags, daily * span),
                partial(usage, small, flags, daily * span // 10),
                rounds=3,
            )
            work = f"`{' '.join(('authctl usage', *flags))}`, {daily * days:,} rows"
            seconds, beside = median(ours), f"a tenth: {duration(median(usual))}"
            yield Figure(work, duration(seconds), beside, seconds, " s", 1, rounds=ours)


def listing(lab):
    """`authctl ps` with 2,000 standing grants, beside 20"""
    standin, counts = lab.standin(), (lab.size(2000, 200), 20)
    daemons = [Daemon(lab) for _ in counts]
    for daemon, count in zip(daemons, counts, strict=True):
        daemon.add_key("work", standin.port)
        for number in range(count):
            daemon.grant(f"tool-{number}", "work", budget=5)

    def ps(daemon, count):
        seconds, table = timed(daemon, "authctl", "ps")
        assert table.count(" tool-") == count
        return seconds

    many, few = lab.in_turn(*map(partial(partial, ps), daemons, counts), rounds=5)
    yield ratio(f"`authctl ps`, {counts[0]:,} grants", many, "20 grants", few, duration, 3)


def switching(lab):
    """The slowest proxied call while `authctl use` runs, with 500 profiles beside 5"""
    standin, counts = lab.standin(), (lab.size(500, 100), 5)

    def prepare(count):
        daemon = Daemon(lab)
        for number in range(3):
            daemon.add_key(f"p{number}", standin.port)
        others = (f'\n[profiles.p{n}]\nkind = "api_key"\nbudget = 5\n' for n in range(3, count))
        daemon.home.write_config(daemon.home.config.read_text() + "".join(others))
        made = daemon.call("grant.create", name="tool", profile="p0")
        return partial(slowest, daemon, made, itertools.cycle(("p1", "p2")))

    def slowest(daemon, grant, names):
        times, headers = [], {"x-api-key": grant["token"]}
        with httpx.Client(headers=headers, verify=False) as tool, ThreadPoolExecutor(1) as pool:
            use = pool.submit(daemon.authctl, "use", next(names))
            while not use.done():
                reply = tool.get(f"http://{LOOPBACK}:{grant['port']}/v1/models")
                times.append(reply.raise_for_status().elapsed.total_seconds())
        use.result()
        return max(times)

    standin.add_key(messages.KEY)
    many, few = lab.in_turn(*map(prepare, counts), rounds=5)
    work, beside = f"Slowest call during `authctl use`, {counts[0]} profiles", duration(median(few))
    worst = [seconds * 1000 for seconds in many]
    shown = duration(median(many))
    yield Figure(work, shown, f"5 profiles: {beside}", median(worst), " ms", 50, rounds=worst)


def _filled(lab, standin, profiles, days):
    if profiles not in _HOMES:
        _HOMES[profiles] = _fill(lab, standin, profiles, days)
    home, authorization = _HOMES[profiles]
    daemon = Daemon(lab, copy_of=home)
    return daemon, daemon.lookup("team-0", authorization)


def _fill(lab, standin, profiles, days):
    """Each grant has used each model on each day."""
    daemon = Daemon(lab)
    names = [f"team-{number}" for number in range(profiles)]
    tools = {f"tool-{n}": names[n % profiles] for n in range(profiles * _GRANTS_EACH)}
    with ThreadPoolExecutor(1) as thread:
        usage = thread.submit(_add_usage, daemon.state / ledger.FILE, tools, days)
        authorization = daemon.add_login(names[0], standin)
        for name in names[1:]:
            daemon.add_key(name, standin.port)
        for tool, profile in tools.items():
            daemon.grant(tool, profile)
    usage.result()
    return daemon.saved(), authorization


def _add_usage(file, tools, days):
    for ago in reversed(range(days)):
        day = str(datetime.date.today() - datetime.timedelta(ago))
        keys = ((UsageKey(day, *pair, model), ()) for pair in tools.items() for model in _MODELS)
        database.add(file, dict.fromkeys(keys, _TALLY))


ROWS = {"scale": tenfold, "ps": listing, "use": switching}
