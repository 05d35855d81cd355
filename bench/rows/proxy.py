"""What the proxy's care with connections costs, beside the last release."""

from bench import messages, peers
from bench.daemon import Daemon
from bench.figure import duration, ratio
from bench.lab import PRODUCT, RELEASE, RELEASE_NAME
from bench.rows.requests import medians
from bench.web import SMALL


def beside_release(lab):
    """a 2 KB and a 411 KB request with TLS to the upstream, beside the last release"""
    certificate = peers.certificate(lab)
    api, tools = peers.upstream(lab, tls=certificate), []
    for product in (PRODUCT, RELEASE):
        daemon = Daemon(lab, product=product)
        daemon.configure("network", "ca_file", str(certificate))
        daemon.add_key("work", api.port, "https")
        tools.append(daemon.run("tool", "work"))
    for size, body, count in (("2", SMALL, 300), ("411", messages.conversation(200), 20)):
        ours, theirs = medians(lab, tools, body, lab.size(count, 5))
        yield ratio(f"`run`: {size} KB over TLS", ours, RELEASE_NAME, theirs, duration, 1.1)


ROWS = {"proxy": beside_release}
