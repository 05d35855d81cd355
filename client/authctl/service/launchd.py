"""The service as a launchd agent."""

import os
import plistlib
import pwd
import shlex
import time
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

from authctl.common import places
from authctl.errors import AuthctlError
from authctl.service import supervisor
from authctl.service.supervisor import Plan, Supervisor, checked, run, succeeds, write

LABEL = "authctld"
_PATIENCE = 70.0  # past the agent's ExitTimeOut


class Launchd(Supervisor):
    name = "launchd"

    def __init__(self) -> None:
        self.socket = places.own_socket()
        self._path = Path.home() / f"Library/LaunchAgents/{LABEL}.plist"
        self._domain = f"gui/{os.getuid()}"
        self._job = f"{self._domain}/{LABEL}"
        self._stderr = os.path.join(places.state_dir(), "authctld.stderr")
        self.logs = f"tail {shlex.quote(self._stderr)}; launchctl print {self._job}"
        self.paths = [self._path]

    def render(self, plan: Plan) -> dict[Path, str]:
        agent = plistlib.loads(supervisor.template("launchd", self._path.name).encode())
        agent["ProgramArguments"] = supervisor.lasting(plan.command)
        agent["EnvironmentVariables"] = {k: checked(v) for k, v in plan.environment.items()}
        agent["StandardErrorPath"] = checked(self._stderr)  # or launchd discards why it failed
        agent["Sockets"]["Control"]["SockPathName"] = checked(self.socket)
        return {self._path: _with_port(agent, plan.port)}

    def is_installed(self) -> bool:
        return self._socket("Control").get("SockPathName") == self.socket

    def runs(self, command: list[str]) -> bool:
        agent = self._agent()
        wanted = plistlib.loads(self.render(Plan(command, {}, None))[self._path].encode())
        same = wanted.keys() - {"EnvironmentVariables", "Sockets"}
        return all(agent.get(key) == wanted[key] for key in same)

    def held_port(self) -> int | None:
        port = str(self._socket("Proxy").get("SockServiceName"))
        return int(port) if port.isdecimal() else None

    def check_available(self) -> None:
        home = pwd.getpwuid(os.getuid()).pw_dir
        if os.path.realpath(home) != os.path.realpath(Path.home()):
            raise AuthctlError("service_failed", f"launchd reads agents under {home}, not $HOME")
        run("launchctl", "print", self._domain)

    def is_active(self) -> bool:
        return succeeds(run, "launchctl", "print", self._job)

    def install(self, plan: Plan) -> None:
        write(self._path, self.render(plan)[self._path])
        run("launchctl", "enable", self._job)

    def uninstall(self) -> None:
        self.stop()
        self._path.unlink(missing_ok=True)

    def start(self) -> None:
        self.stop()  # launchd reads the file, and binds, only as it loads the job
        run("launchctl", "bootstrap", self._domain, str(self._path), fix=self.logs)

    def stop(self) -> None:
        if not self.is_active():
            return
        succeeds(run, "launchctl", "bootout", self._job)  # it may return before the job has gone
        deadline = time.monotonic() + _PATIENCE
        while self.is_active():
            if time.monotonic() > deadline:
                raise AuthctlError("service_failed", "launchd has not stopped the agent", self.logs)
            time.sleep(0.1)

    def set_port(self, port: int | None, *, restart: bool) -> None:
        write(self._path, _with_port(self._agent(), port))
        if restart:
            self.start()

    def lingers(self) -> bool:
        return False

    def _agent(self) -> dict[str, Any]:
        try:
            return _table(plistlib.loads(self._path.read_bytes()))
        except (OSError, ValueError, ExpatError):
            return {}

    def _socket(self, name: str) -> dict[str, Any]:
        return _table(_table(self._agent().get("Sockets")).get(name))


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _with_port(agent: dict[str, Any], port: int | None) -> str:
    sockets = {name: each for name, each in agent["Sockets"].items() if name != "Proxy"}
    if port:
        sockets["Proxy"] = {
            "SockFamily": "IPv4",
            "SockNodeName": "127.0.0.1",
            "SockServiceName": str(port),
        }
    return plistlib.dumps({**agent, "Sockets": sockets}).decode()
