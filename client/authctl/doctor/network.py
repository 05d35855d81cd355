"""The way out, as the daemon takes it: proxy, CA, servers, and the clock beside theirs."""

import os
import sys
import tomllib
from collections.abc import Iterator
from functools import cached_property

from authctl.common.messages.lookup import Status
from authctl.common.messages.profiles import Visit, check_network, check_settings
from authctl.common.network import ca_flaw, proxy_address, read_no_proxy, shell_settings
from authctl.doctor.daemon import query
from authctl.doctor.finding import NEEDS_DAEMON, Finding, edit_config
from authctl.run.settings import config_text

_MAX_SKEW = 60.0
_SET_CLOCK = "sntp -sS time.apple.com" if sys.platform == "darwin" else "timedatectl set-ntp true"


class Checks:
    def __init__(self, status: Status | None, url: str | None) -> None:
        self._running, self._url = status is not None, url
        self._shell = shell_settings(os.environ)
        self._visits: list[Visit] = []

    def proxy(self) -> Iterator[Finding]:
        if (configured := self._configured) is None:
            yield NEEDS_DAEMON
            return
        ours, shell = configured.get("proxy"), self._shell.get("proxy")
        entries = read_no_proxy(configured.get("no_proxy", ""))
        if useless := [entry for entry, meaning in entries.items() if not meaning]:
            message = f"[network] no_proxy has {', '.join(useless[:5])}, which matches no host"
            forms = "Write domains, addresses or ranges such as 10.0.0.0/8, with commas between"
            yield Finding("warn", f"{message}. {forms}", edit_config())
        if shell and not ours:
            yield self._left_behind("proxy", proxy_address(shell.value))
        elif shell and ours != (theirs := proxy_address(shell.value)):
            message = f"[network] proxy is {ours}, but this shell's {shell.variable} is {theirs}"
            yield Finding("warn", message, edit_config())
        elif "no_proxy" in self._shell and "no_proxy" not in configured:
            yield self._left_behind("no_proxy", self._shell["no_proxy"].value)
        else:
            yield Finding("ok", ours or "none in [network] or in this shell")

    def certificates(self) -> Iterator[Finding]:
        if (configured := self._configured) is None:
            yield NEEDS_DAEMON
        elif (path := configured.get("ca_file")) and (flaw := ca_flaw(os.path.expanduser(path))):
            yield Finding("FAIL", f"[network] ca_file is {path}, but {flaw}", edit_config())
        elif not path and "ca_file" in self._shell:
            yield self._left_behind("ca_file", self._shell["ca_file"].value)
        else:
            yield Finding("ok", f"the system's{f', and {path}' if path else ''}")

    def servers(self) -> Iterator[Finding]:
        self._visits = query(check_network, url=self._url)
        for visit in self._visits:
            way = f" through {visit['proxy']}" if visit["proxy"] else ""
            if error := visit["error"]:
                yield Finding("FAIL", error if way else f"{error} with no proxy", edit_config())
            else:
                yield Finding("ok", f"{visit['origin']} answers{way}")
        if not self._visits:
            yield Finding("skip", "no usable profile names a server", "authctl doctor --url URL")

    def clock(self) -> Iterator[Finding]:
        """After `servers`. One server that agrees is enough: the others' clocks may be wrong."""
        dated = [(v["ahead"], v["origin"]) for v in self._visits if v["ahead"] is not None]
        if not dated:
            yield Finding("skip", "no server has told the time")
            return
        ahead, origin = min(dated, key=lambda pair: abs(pair[0]))
        if abs(ahead) <= _MAX_SKEW:
            yield Finding("ok", f"within a minute of {origin}")
        else:
            way = f"{abs(ahead) / 60:.0f} min {'ahead of' if ahead > 0 else 'behind'}"
            message = f"it is {way} {origin}, so expiry may be misjudged"
            yield Finding("FAIL", message, f"sudo {_SET_CLOCK}")

    def _left_behind(self, key: str, shown: str) -> Finding:
        variable, _, flaw = self._shell[key]
        advice = f", and cannot use: {flaw}" if flaw else f". It belongs in [network] {key}"
        message = f"this shell sets {variable} ({shown}), which the daemon does not inherit{advice}"
        return Finding("warn", message, edit_config())

    @cached_property
    def _configured(self) -> dict[str, str] | None:
        """None if it takes the daemon to read the config."""
        if self._running:
            return dict(query(check_settings)["network"])
        try:
            table = dict(tomllib.loads(config_text()).get("network", {}))
        except (ValueError, TypeError):
            return None
        values = {key: str(value) for key, value in table.items()}
        if any("${" in value for value in values.values()):
            return None
        return {k: proxy_address(v) if k == "proxy" else v for k, v in values.items()}
