"""Where the proxy listens."""

import contextlib
import json
import math
import os
import socket
import zlib
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from pathlib import Path

import trio

from authctl.common import places
from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.files import parse_object, read_bytes
from authctld.base.handover import handover
from authctld.base.listener import accept, unix_listener
from authctld.base.log import log, log_crash
from authctld.base.peer import peer_uid
from authctld.base.tasks import Bell, alongside
from authctld.config.file import ConfigFile
from authctld.credentials import Credentials
from authctld.grants.grants import Grants
from authctld.proxy.server import Server
from authctld.usage.admission import Traffic

_LISTEN_AGAIN = 2.0


class Proxy:
    def __init__(
        self,
        credentials: Credentials,
        traffic: Traffic,
        activity: ActivityLog,
        nursery: trio.Nursery,
        inherited: list[socket.socket],
    ) -> None:
        """`inherited` are listening TCP sockets that the service manager holds for us."""
        folder = Path(places.state_dir())
        self._nursery = nursery
        self._inherited = inherited
        self._bell = Bell()
        self._own: tuple[socket.socket, trio.CancelScope] | None = None  # on the fixed port
        self._port_problem: AuthctlError | None = None
        self._socket_problem: AuthctlError | None = None
        self._socket: tuple[str, trio.CancelScope] | None = None
        self._creating = 0
        self.port = FixedPort(credentials.config, folder)
        self.grants = Grants(credentials, folder, self._bell.ring)
        self.server = Server(credentials, traffic, activity, self.grants, nursery)

    async def run(self) -> None:
        self._nursery.start_soon(self.server.run)
        for listener in self._inherited:
            self._start(listener, contextlib.ExitStack(), lasting=True)
        try:
            self.socket_path()
        except AuthctlError as error:
            log.warning("%s", error.message)
        try:
            self.follow_grants()
            for unwanted in handover.sockets("port"):
                unwanted.close()
            while True:
                self.follow_grants()
                await self.grants.save()
                await self._bell.wait(_LISTEN_AGAIN if self._port_problem else math.inf)
        finally:
            await self.grants.save()

    def problems(self) -> list[AuthctlError]:
        """For `status`."""
        return [problem for problem in (self._socket_problem, self._port_problem) if problem]

    def socket_path(self) -> str:
        """The Unix socket, opened if need be. Its folder stays, so a mount outlives a restart."""
        if self._socket and os.path.exists(self._socket[0]):
            return self._socket[0]
        if self._socket:
            self._socket[1].cancel()
        self._socket, owner = None, contextlib.ExitStack()
        try:
            path = places.state_socket("proxy/proxy.sock")
            places.ensure_private(os.path.dirname(path))
            listener = owner.enter_context(unix_listener(path))
            # Not in that folder, which containers see.
            for_runs = owner.enter_context(unix_listener(f"{os.path.dirname(path)}-run.sock"))
        except AuthctlError as error:
            owner.close()
            self._socket_problem = error
            raise
        scope = self._start(listener, owner, partial(self._accept_runs, for_runs))
        self._socket, self._socket_problem = (path, scope), None
        return path

    @contextlib.contextmanager
    def holding_port(self) -> Iterator[None]:
        """For making a standing grant: none is made for a port that somebody else has."""
        self._creating += 1
        try:
            self.follow_grants()
            if self._port_problem:
                raise self._port_problem
            yield
        finally:
            self._creating -= 1
            self.follow_grants()

    def follow_grants(self) -> None:
        """Listen on the fixed port if, and only if, a standing grant needs it."""
        if (any_standing := self.grants.any_standing()) is not None:
            self.port.note(any_standing)
        number = self.port.number
        held_for_us = any(sock.getsockname()[1] == number for sock in self._inherited)
        wanted = (self.port.in_use or self._creating) and not held_for_us
        if self._own and not (wanted and self._own[0].getsockname()[1] == number):
            self._own[1].cancel()
            trio.lowlevel.notify_closing(self._own[0])
            self._own[0].close()
            self._own = None
        before, self._port_problem = self._port_problem, None
        if wanted and not self._own:
            try:
                listener = self.port.listen()
            except AuthctlError as error:
                self._port_problem = error
                if not before:
                    log.warning("%s", error.message)
                    self._bell.ring()
            else:
                owner = contextlib.ExitStack()
                owner.enter_context(handover.closing("port", listener))
                self._own = listener, self._start(listener, owner)

    def warm(self, url: str) -> None:
        """Connect to the upstream while a tool is still starting."""

        async def connect() -> None:
            try:
                await self.server.pool.warm(url)
            except Exception as error:
                log_crash("warming a connection", error)

        self._nursery.start_soon(connect)

    def _start(
        self,
        listener: socket.socket,
        owner: contextlib.ExitStack,
        also: Callable[[], Awaitable[object]] = trio.sleep_forever,
        *,
        lasting: bool = False,
    ) -> trio.CancelScope:
        scope = trio.CancelScope()

        async def listen() -> None:
            with owner, scope:
                async with alongside(also):
                    await self.server.accept(listener, lasting=lasting)

        self._nursery.start_soon(listen)
        return scope

    async def _accept_runs(self, for_runs: socket.socket) -> None:
        for_runs.setblocking(False)
        while True:
            self._nursery.start_soon(self._serve_run, await accept(for_runs))

    async def _serve_run(self, run: socket.socket) -> None:
        """Serve the listening socket that `authctl run` sends, until that run hangs up."""
        self.server.others += 2
        try:
            with run, contextlib.ExitStack() as stack:
                run.setblocking(False)
                if peer_uid(run) != os.geteuid():
                    return
                await trio.lowlevel.wait_readable(run)
                version, descriptors, _, _ = socket.recv_fds(run, 1, 1)
                for descriptor in descriptors:
                    stack.callback(os.close, descriptor)
                if version == b"1" and descriptors:
                    os.set_inheritable(descriptors[0], False)
                    listener = socket.socket(fileno=descriptors[0])
                    stack.callback(listener.detach)
                    run.send(b"1")
                    async with alongside(partial(self.server.accept, listener, lasting=True)):
                        await trio.lowlevel.wait_readable(run)
        except OSError:
            pass  # the run falls back on its relay
        finally:
            self.server.others -= 2


_FIRST, _COUNT = 20000, 12000  # below the ports that systems hand out by themselves
_BACKLOG = 4096
_VERSION = 1


class FixedPort:
    """A note beside the store says that it is in use, which a locked store could not tell."""

    def __init__(self, config: ConfigFile, folder: Path) -> None:
        self._config = config
        self._note = folder / "proxy-port.json"
        self._default = _FIRST + zlib.crc32(os.fsencode(f"{os.geteuid()}:{folder}")) % _COUNT
        self._noted: int | None = None
        with contextlib.suppress(AuthctlError):
            note = parse_object(read_bytes(self._note) or b"{}")
            if note.get("version") == _VERSION and type(note.get("port")) is int:
                self._noted = note["port"]

    @property
    def number(self) -> int:
        return self._config.current.proxy_port or self._noted or self._default

    @property
    def in_use(self) -> bool:
        return self._noted is not None

    def note(self, in_use: bool) -> None:
        if self._noted == (port := self.number if in_use else None):
            return
        self._noted = port
        with contextlib.suppress(OSError):  # it is made again whenever the store opens
            self._note.unlink(missing_ok=True)
            if port:
                self._note.touch(0o600)
                self._note.write_text(json.dumps({"version": _VERSION, "port": port}))

    def listen(self) -> socket.socket:
        for handed in handover.sockets("port"):
            if handed.getsockname()[1] == self.number:
                return handed
            handed.close()
        try:
            return socket.create_server(("127.0.0.1", self.number), backlog=_BACKLOG)
        except OSError as error:
            reason = os.strerror(error.errno or 0)
            message = (
                f"the proxy cannot listen on port {self.number} ({reason}). Whatever listens there "
                f"is sent your standing grants. End it, or set proxy_port in {self._config.path}"
            )
            raise AuthctlError("port_taken", message, "authctl doctor") from None
