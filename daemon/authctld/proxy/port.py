"""The fixed port that standing grants use."""

import contextlib
import errno
import os
import socket
import zlib
from pathlib import Path

from authctl.common import port_keeper
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.handover import handover
from authctld.base.log import log
from authctld.base.notes import Note
from authctld.config.file import ConfigFile

_FIRST, _COUNT = 20000, 12000  # below the ports that systems hand out by themselves
_BACKLOG = 4096


class FixedPort:
    """A note beside the store says that it is in use, which a locked store could not tell."""

    def __init__(self, config: ConfigFile, folder: Path) -> None:
        self._config = config
        self._note = Note(folder / "proxy-port.json")
        self._default = _FIRST + zlib.crc32(os.fsencode(f"{os.geteuid()}:{folder}")) % _COUNT
        self.noted: int | None = None  # the port that the grants' tools were told
        self.was_taken = False  # by another program, and the store does not say so yet
        with contextlib.suppress(AuthctlError):
            if (note := self._note.read()) and type(note.get("port")) is int:
                self.noted, self.was_taken = note["port"], bool(note.get("was_taken"))

    @property
    def number(self) -> int:
        return self._config.current.proxy_port or self.noted or self._default

    @property
    def in_use(self) -> bool:
        return self.noted is not None

    def note(self, in_use: bool, was_taken: bool) -> None:
        port = self.number if in_use else None
        if (port, was_taken) != (self.noted, self.was_taken):
            self.noted, self.was_taken = port, was_taken
            with contextlib.suppress(AuthctlError):  # it is made again at the next start
                self._note.write({"port": port, "was_taken": was_taken} if port else None)

    def listen(self) -> socket.socket:
        """Take the port from the last daemon or its keeper, or else open it."""
        for handed in left_over():
            if handed.getsockname()[1] == self.number:
                return handed
            handed.close()
        try:
            return socket.create_server(("127.0.0.1", self.number), backlog=_BACKLOG)
        except OSError as error:
            message = (
                f"the proxy cannot listen on port {self.number} ({os.strerror(error.errno or 0)}). "
                f"End whatever listens there, or set proxy_port in {self._config.path}"
            )
            is_taken = error.errno == errno.EADDRINUSE
            raise AuthctlError("port_taken" if is_taken else "no_socket", message, DOCTOR) from None

    def leave(self, listener: socket.socket) -> None:
        """Start a keeper for the port, if the daemon is stopping while grants still need it."""
        if handover.leaving or listener.fileno() < 0 or not self.in_use:
            return
        from authctl import service

        try:
            # A keeper would be in the way of a service manager that is about to take the port.
            if not ((manager := service.installed()) and manager.held_port() == self.number):
                port_keeper.start(listener, str(self._note.path))
        except (OSError, AuthctlError) as error:
            log.warning("nothing holds port %d until the next start: %s", self.number, error)


def left_over() -> list[socket.socket]:
    """Return the listening sockets that the last daemon handed over or left with a keeper."""
    return handover.sockets("port") + port_keeper.take()
