"""The checks of `authctl doctor`. They change no file, and start no daemon."""

from collections.abc import Iterable, Iterator

from authctl.doctor import daemon, machine, network, tools
from authctl.doctor.finding import NEEDS_DAEMON, Finding
from authctl.errors import AuthctlError


def examine(url: str | None) -> Iterator[tuple[str, Finding]]:
    """Yield each finding with its topic, as it is made."""
    status, finding = daemon.ask()
    yield "daemon", finding
    way_out, skipped = network.Checks(status, url), [NEEDS_DAEMON]
    # These are generators, so each check runs, and may fail, only in the loop below.
    checks: dict[str, Iterable[Finding]] = {
        "socket": daemon.socket(status),
        "others": daemon.other_daemons(),
        "service": daemon.supervision(status),
        "permissions": machine.permissions(),
        "disk": machine.disk(),
        "log": machine.bugs(),
        "command": machine.command(),
        "variables": machine.variables(status),
        "sandbox": tools.sandbox(),
        "shims": tools.shim_order(),
        "key holder": daemon.key_holder(status) if status else skipped,
        "profiles": daemon.profiles(status) if status else skipped,
        "proxy": way_out.proxy(),
        "CA": way_out.certificates(),
        "network": way_out.servers() if status else skipped,
        "clock": way_out.clock() if status else skipped,
    }
    for topic, findings in checks.items():
        try:
            yield from ((topic, finding) for finding in findings)
        except AuthctlError as error:
            yield topic, daemon.failure(error)
        except OSError as error:
            what = error.filename or "it"
            yield topic, Finding("skip", f"not checked: cannot read {what} ({error.strerror})")
