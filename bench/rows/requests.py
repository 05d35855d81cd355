"""Whole requests through the proxy, to an upstream that answers at once."""

import time
from functools import partial
from statistics import median

from bench import messages, peers
from bench.daemon import Daemon
from bench.figure import duration, per_second, ratio
from bench.web import SMALL

CLIENTS = 16
BUDGET = ("--budget", "1000000000")
POLICY = (*BUDGET, "--cache-retention", "1h")
_SETTLE = 0.2  # LiteLLM logs a request after its reply, and that must not slow the next side


def small(lab):
    """a 2 KB request, beside nginx"""
    api = peers.upstream(lab)
    daemon, standing = proxy_for(lab, api.port)
    tools = {"run": daemon.run("run", "work"), "budget": daemon.run("budget", "work", *BUDGET)}
    sides = (*tools.values(), standing, peers.nginx(lab, api), api)
    with daemon.under_load():
        plain, budget, granted, nginx, direct = medians(lab, sides, SMALL, lab.size(300, 30))
    for name, endpoint in (tools | {"tool": standing}).items():
        daemon.assert_metered(name, endpoint.replies)
    yield ratio("`run`: 2 KB request", plain, "nginx", nginx, duration, 3)
    yield ratio("`run`: the same, beside no proxy", plain, "no proxy", direct, duration)
    yield ratio("`run`: 2 KB request on a budget", budget, "nginx", nginx, duration)
    yield ratio("Standing grant: 2 KB request", granted, "nginx", nginx, duration)


def agent(lab):
    """a 411 KB conversation of 200 tool calls, beside nginx, and one of ten times that"""
    api, body = peers.upstream(lab), messages.conversation(200)
    daemon = Daemon(lab)
    daemon.add_key("work", api.port)
    flags = {"plain": (), "budget": BUDGET, "policy": POLICY}
    tools = {name: daemon.run(name, "work", *each) for name, each in flags.items()}
    with daemon.under_load():
        sides = (*tools.values(), peers.nginx(lab, api))
        plain, budget, policy, nginx = medians(lab, sides, body, lab.size(30, 5))
    assert tools["policy"].received > tools["budget"].received, "the policy added no cache mark"
    (tenfold,) = medians(lab, [tools["policy"]], messages.conversation(2000), 3)
    usual = [median(policy)] * len(tenfold)
    for name, endpoint in tools.items():
        daemon.assert_metered(name, endpoint.replies)
    yield ratio("`run`: 411 KB conversation", plain, "nginx", nginx, duration, 3)
    yield ratio("`run`: the same, on a budget", budget, "nginx", nginx, duration, 5)
    yield ratio("`run`: the same, with a cache policy too", policy, "nginx", nginx, duration, 6)
    yield ratio("`run`: ten times that conversation", tenfold, "411 KB", usual, duration)


def over_tls(lab):
    """both requests with TLS to the upstream, beside nginx doing the same"""
    certificate = peers.certificate(lab)
    api, daemon = peers.upstream(lab, tls=certificate), Daemon(lab)
    daemon.configure("network", "ca_file", str(certificate))
    daemon.add_key("work", api.port, "https")
    sides = (daemon.run("run", "work"), peers.nginx(lab, api, tls=certificate))
    for label, body, count in (
        ("2 KB request", SMALL, lab.size(300, 30)),
        ("411 KB conversation", messages.conversation(200), lab.size(20, 5)),
    ):
        with daemon.under_load():
            ours, nginx = medians(lab, sides, body, count)
        yield ratio(f"`run`: {label}, TLS upstream", ours, "nginx", nginx, duration)
    daemon.assert_metered("run", sides[0].replies)


def beside_litellm(lab):
    """requests a second from 16 clients, and a 2 KB request, beside LiteLLM"""
    api = peers.upstream(lab)
    daemon, proxy = proxy_for(lab, api.port)
    litellm = peers.litellm(lab, api)

    def flood(endpoint):
        rate = endpoint.flood(CLIENTS, 1 if endpoint is proxy else 2)
        time.sleep(_SETTLE)
        return rate

    times = medians(lab, (proxy, litellm), SMALL, 20, _SETTLE, rounds=3)
    with daemon.under_load():
        ours, theirs = lab.in_turn(partial(flood, proxy), partial(flood, litellm), rounds=3)
    daemon.assert_metered("tool", proxy.replies)
    work = f"Standing grant: requests a second, {CLIENTS} clients"
    yield ratio(work, ours, "LiteLLM", theirs, per_second, 60, at_least=True)
    work = "Standing grant: 2 KB request, beside LiteLLM"
    yield ratio(work, times[0], "LiteLLM", times[1], duration, 15, inverse=True)


def proxy_for(lab, port, **terms):
    """A daemon with a key for the API on `port`, and its proxy under the grant `tool`."""
    daemon = Daemon(lab)
    daemon.add_key("work", port)
    return daemon, daemon.grant("tool", "work", **terms)


def medians(lab, endpoints, body, count, pause=0, rounds=25):
    """For each endpoint, the median seconds of `count` requests in each round."""

    def side(endpoint):
        times = endpoint.one_by_one(body, count)
        time.sleep(pause)
        return median(times)

    return lab.in_turn(*(partial(side, each) for each in endpoints), rounds=rounds)


ROWS = {"small": small, "agent": agent, "tls": over_tls, "litellm": beside_litellm}
