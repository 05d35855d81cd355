"""The service as systemd user units."""

import contextlib
import os
import re
from pathlib import Path

from authctl.common import places
from authctl.common.files import read_text
from authctl.common.shell import CREDENTIAL_VARIABLES
from authctl.errors import AuthctlError
from authctl.service import supervisor
from authctl.service.supervisor import Plan, Supervisor, checked, run, succeeds, write

SERVICE, SOCKET, PROXY = "authctld.service", "authctld.socket", "authctld-proxy.socket"
_UNSET = (*CREDENTIAL_VARIABLES, "ANTHROPIC_BASE_URL", "AUTHCTL_SOCKET")


class Systemd(Supervisor):
    name = "systemd"
    logs = f"journalctl --user -u {SERVICE} -n 20"

    def __init__(self) -> None:
        self.socket = places.own_socket()
        # Not the shell's XDG_CONFIG_HOME, which the manager seldom shares.
        self._folder = Path.home() / ".config/systemd/user"
        self.paths = [self._folder / name for name in (SERVICE, SOCKET, PROXY)]

    def render(self, plan: Plan) -> dict[Path, str]:
        variables = (_quoted(f"{name}={value}") for name, value in plan.environment.items())
        unset = [*_UNSET, *({"AUTHCTL_HOME"} - plan.environment.keys())]
        service = _filled(
            SERVICE,
            COMMAND=_command_line(supervisor.lasting(plan.command)),
            ENVIRONMENT="\n".join(f"Environment={variable}" for variable in variables),
            UNSET=" ".join(unset),
        )
        units = {SERVICE: service, SOCKET: _filled(SOCKET, SOCKET=_bare(self.socket))}
        if plan.port:
            units[PROXY] = _filled(PROXY, PORT=str(plan.port))
        return {self._folder / name: text for name, text in units.items()}

    def is_installed(self) -> bool:
        line = f"ListenStream={self.socket.replace('%', '%%')}"
        return line in _settings(read_text(self._folder / SOCKET))

    def runs(self, command: list[str]) -> bool:
        path = self._folder / SERVICE
        return _settings(read_text(path)) == _settings(self.render(Plan(command, {}, None))[path])

    def held_port(self) -> int | None:
        found = re.search(
            r"^ListenStream=127\.0\.0\.1:(\d+)", read_text(self._folder / PROXY), re.M
        )
        return int(found[1]) if found else None

    def check_available(self) -> None:
        variables = self._systemctl("show-environment").split("\n")
        home = next((line[5:] for line in variables if line.startswith("HOME=/")), None)
        if home and os.path.realpath(home) != os.path.realpath(Path.home()):
            raise AuthctlError("service_failed", f"systemd reads units under {home}, not $HOME")

    def is_active(self) -> bool:
        return succeeds(self._systemctl, "is-active", SOCKET)

    def install(self, plan: Plan) -> None:
        units = self.render(plan)
        self._release_port()
        for path, text in units.items():
            write(path, text)
        self._systemctl("daemon-reload")
        self._systemctl("enable", *(path.name for path in units))

    def uninstall(self) -> None:
        succeeds(self.stop)  # the files go even if no manager answers
        succeeds(self._systemctl, "disable", *self._present())
        for path in self.paths:
            for target in ("default.target.wants", "sockets.target.wants", ""):
                (self._folder / target / path.name).unlink(missing_ok=True)
        succeeds(self._systemctl, "daemon-reload")

    def start(self) -> None:
        succeeds(self._systemctl, "reset-failed", *self._present())  # not for an unloaded unit
        # Not `start`: the unit stays active when its socket file is deleted.
        self._systemctl("restart", SOCKET)
        self._systemctl("start", SERVICE, fix=self.logs)

    def stop(self) -> None:
        if units := self._present():
            self._systemctl("stop", *units)

    def set_port(self, port: int | None, *, restart: bool) -> None:
        self._release_port()
        if port:
            write(self._folder / PROXY, _filled(PROXY, PORT=str(port)))
        try:
            self._systemctl("daemon-reload")
            if port:
                self._systemctl("enable", PROXY)
        except AuthctlError:
            (self._folder / PROXY).unlink(missing_ok=True)  # so that the next call tries again
            raise
        if restart:
            # systemd refuses to start a socket whose service is up. This starts it in between.
            # A port that was let go stays open as long as the daemon that inherited it.
            self._systemctl("restart", SERVICE, fix=self.logs)

    def lingers(self) -> bool:
        with contextlib.suppress(AuthctlError):
            answer = run("loginctl", "show-user", str(os.getuid()), "--property=Linger")
            return answer.strip() == "Linger=yes"
        return False

    def _release_port(self) -> None:
        if PROXY in self._present():
            self._systemctl("disable", "--now", PROXY)
            (self._folder / PROXY).unlink(missing_ok=True)

    def _present(self) -> list[str]:
        return [path.name for path in self.paths if path.exists()]

    def _systemctl(self, *words: str, fix: str | None = None) -> str:
        environment = dict(os.environ)
        if self.is_installed():
            environment.setdefault("XDG_RUNTIME_DIR", f"/run/user/{os.getuid()}")  # cron has none
        return run("systemctl", "--user", *words, fix=fix, environment=environment)


def _filled(name: str, **values: str) -> str:
    template = supervisor.template("systemd", name)
    return re.sub(r"@([A-Z]+)@", lambda blank: values[blank[1]], template)


def _settings(unit: str) -> list[str]:
    """The lines that are the same whichever shell installed the service."""
    lines = (line.strip() for line in unit.split("\n"))
    return [line for line in lines if line and not line.startswith(("#", "Environment=", "Unset"))]


def _bare(text: str) -> str:
    """For a setting that takes the rest of its line, where quotes are not special."""
    return checked(text).replace("%", "%%")


def _quoted(word: str) -> str:
    return '"' + _bare(word).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _command_line(command: list[str]) -> str:
    words = (word if re.fullmatch(r"[\w/.-]+", word) else _quoted(word) for word in command)
    return " ".join(words).replace("$", "$$")
