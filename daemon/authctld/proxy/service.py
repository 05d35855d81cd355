"""Where the proxy listens."""

import contextlib
import math
import os
import socket
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import trio

from authctl.common import places
from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.handover import handover
from authctld.base.listener import SocketFile, accept, socket_file
from authctld.base.log import log
from authctld.base.peer import peer_uid
from authctld.base.tasks import Bell, alongside
from authctld.credentials import Credentials
from authctld.grants.grants import Grants
from authctld.proxy.port import FixedPort, left_over
from authctld.proxy.server import Server
from authctld.usage.admission import Admission

_LISTEN_AGAIN = 2.0


class Proxy:
    def __init__(
        self,
        credentials: Credentials,
        admission: Admission,
        activity: ActivityLog,
        nursery: trio.Nursery,
        inherited: list[socket.socket],
    ) -> None:
        """`inherited` are listening TCP sockets that the service manager holds for us."""
        folder = Path(places.state_dir())
        self._nursery = nursery
        self._inherited = inherited
        self._bell = Bell()
        self._own: socket.socket | None = None  # on the fixed port
        self._port_problem: AuthctlError | None = None
        self._socket_problem: AuthctlError | None = None
        self._files: list[SocketFile] = []  # the tools' socket, and the one for runs
        self._creating = 0
        self.port = FixedPort(credentials.config, folder)
        self.grants = Grants(credentials, folder, self._bell.ring)
        self.grants.port_was_taken = self.port.was_taken
        self.server = Server(credentials, admission, activity, self.grants, nursery)

    async def run(self) -> None:
        self._nursery.start_soon(self.server.run)
        for listener in self._inherited:
            self._nursery.start_soon(partial(self.server.accept, listener, lasting=True))
        try:
            self.socket_path()
        except AuthctlError as error:
            log.warning("%s", error.message)
        try:
            self.follow_grants()
            for unwanted in left_over():
                unwanted.close()
            while True:
                self.follow_grants()
                await self.grants.save()
                unsettled = self._port_problem or self.port.was_taken
                await self._bell.wait(_LISTEN_AGAIN if unsettled else math.inf)
        finally:
            await self.grants.save()

    def problems(self) -> list[AuthctlError]:
        """For `status`."""
        problems = self._socket_problem, self._port_problem, self.grants.exposure()
        return [problem for problem in problems if problem]

    def socket_path(self) -> str:
        """Return the Unix socket's path, after making any socket file that is missing."""
        try:
            path = places.state_socket("proxy/proxy.sock")
            places.ensure_private(folder := os.path.dirname(path))  # a mount of it outlives us
            for file in self._files:
                file.mend()
            if not self._files:
                with contextlib.ExitStack() as owner:
                    tools = owner.enter_context(socket_file(path))
                    # Not in that folder, which containers see.
                    runs = owner.enter_context(socket_file(f"{folder}-run.sock"))
                    self._nursery.start_soon(self._serve_files, owner.pop_all(), tools, runs)
                self._files = [tools, runs]
        except AuthctlError as error:
            self._socket_problem = error
            raise
        self._socket_problem = None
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
        if any(sock and sock.fileno() < 0 for sock in (self._own, *self._inherited)):
            return  # the daemon is ending, and has passed the port on
        in_use = self.grants.any_standing()
        in_use = self.port.in_use if in_use is None else in_use
        number = self.port.number
        is_known_to_tools = in_use and self.port.noted in (None, number)
        held_for_us = any(sock.getsockname()[1] == number for sock in self._inherited)
        wanted = (in_use or self._creating) and not held_for_us
        if self._own and not (wanted and self._own.getsockname()[1] == number):
            trio.lowlevel.notify_closing(self._own)
            self._own.close()
            self._own = None
        before, self._port_problem = self._port_problem, None
        if wanted and not self._own:
            try:
                self._own = self.port.listen()
                self._nursery.start_soon(self._serve_port, self._own)
            except AuthctlError as error:
                self._port_problem = error
                if not before:
                    log.warning("%s", error.message)
                    self.grants.port_was_taken |= is_known_to_tools and error.code == "port_taken"
                    self._bell.ring()
        self.port.note(in_use, self.grants.port_was_taken)

    def warm(self, url: str) -> None:
        """Connect to the upstream while a tool is still starting."""
        self._nursery.start_soon(self.server.pool.warm, url)

    async def _serve_port(self, listener: socket.socket) -> None:
        with handover.closing("port", listener):
            try:
                await self.server.accept(listener, lasting=False)
            finally:
                self.port.leave(listener)

    async def _serve_files(
        self, owner: contextlib.ExitStack, tools: SocketFile, runs: SocketFile
    ) -> None:
        with owner:
            async with alongside(partial(self.server.accept, tools.sock, lasting=False)):
                while True:
                    self._nursery.start_soon(self._serve_run, await accept(runs.sock))

    async def _serve_run(self, run: socket.socket) -> None:
        """Serve the listening socket that `authctl run` sends, until that run hangs up."""
        self.server.others += 2
        try:
            with run:
                run.setblocking(False)
                if peer_uid(run) != os.geteuid():
                    return
                await trio.lowlevel.wait_readable(run)
                version, descriptors, _, _ = socket.recv_fds(run, 1, 1)
                for descriptor in descriptors:
                    with socket.socket(fileno=descriptor) as listener:
                        listener.set_inheritable(False)
                        if version == b"1" and run.send(b"1"):
                            serve = partial(self.server.accept, listener, lasting=True)
                            async with alongside(serve):
                                await trio.lowlevel.wait_readable(run)
        except OSError:
            pass  # the run falls back on its relay
        finally:
            self.server.others -= 2
