"""Serve tools' connections, within limits: check each request, and hand it to an exchange."""

import contextlib
import math
import select
import socket
from collections import Counter

import trio
from trio.lowlevel import wait_readable

from authctl.errors import AuthctlError
from authctld.activity.log import ActivityLog
from authctld.base.handover import handover, until
from authctld.base.log import log, log_crash, report_bug
from authctld.base.tasks import Bell
from authctld.credentials import Credentials
from authctld.grants.grant import Grant
from authctld.grants.grants import Grants
from authctld.proxy import guards
from authctld.proxy.body import Allowance
from authctld.proxy.downstream import IDLE_LIMIT, Downstream
from authctld.proxy.exchange import Exchange, Shared
from authctld.proxy.upstream import Pool
from authctld.usage.admission import Admission

# Any user of the machine can connect. Until a connection shows a grant, it gets little.
STRANGER_TIMEOUT = 30.0
MAX_STRANGERS = 2048
_OTHER_FILES = 56  # descriptors left for the store, the socket's clients and renewals
_SPARE = 16  # connections beyond the calls that fit, on which the excess is refused
_SHARE = 3  # a grant may hold this many calls, or connections, for each that it leaves free
_EVICT_AFTER = 1.0  # of silence, when a new connection needs the room
_HANG_UP_CHECK, _TIMEOUT_CHECK = 0.1, 5.0
_HANG_UP = getattr(select, "POLLRDHUP", select.POLLIN)  # macOS adds POLLHUP to POLLIN
_LOG_EVERY = 10.0
_LAST_HEADS = 1.0  # how long a drain waits for a request whose head is half there


class Shares:
    """Which grant holds each of some connections. A greedy one always leaves room for the next."""

    def __init__(self) -> None:
        self._holders: dict[Downstream, str] = {}
        self.held: dict[str, int] = {}

    def take(self, tool: Downstream, grant: str, total: int) -> bool:
        """Count `tool` as the grant's, unless the grant has had its share of `total`."""
        if self._holders.get(tool) != grant:
            self.give_back(tool)
            if (held := self.held.get(grant, 0)) >= _SHARE * (total - len(self._holders)):
                return False
            self._holders[tool], self.held[grant] = grant, held + 1
        return True

    def give_back(self, tool: Downstream) -> None:
        if (grant := self._holders.pop(tool, None)) is not None:
            self.held[grant] -= 1
            if not self.held[grant]:
                del self.held[grant]


class Server:
    def __init__(
        self,
        credentials: Credentials,
        admission: Admission,
        activity: ActivityLog,
        grants: Grants,
        nursery: trio.Nursery,
    ) -> None:
        self._activity = activity
        self.others = 0  # descriptors that runs' listeners take
        self._room = guards.open_file_limit() - _OTHER_FILES - _SPARE
        self.pool = Pool(credentials.config, self._room // 2)
        self._shared = Shared(credentials, admission, self.pool, Allowance())
        self._grants, self._nursery = grants, nursery
        self._connections: dict[int, Downstream] = {}  # by descriptor
        # Since when, oldest first: those that have shown no grant, and the others between calls.
        self._strangers: dict[Downstream, float] = {}
        self._idle: dict[Downstream, float] = {}
        self._calls: dict[Downstream, Grant] = {}
        self._call_shares, self._connection_shares = Shares(), Shares()
        self._hang_ups = select.poll()
        self._bell, self._watching = Bell(), False
        self._logged_at = -math.inf
        self.draining = self._cutting = False
        self._resumed = trio.Event()  # if a drain is called off
        self.stopping = False  # it drains, and no daemon will take over
        # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise each
        # large request pays more for page faults than for all the rest.
        bytes(2 * guards.MIB)

    @property
    def max_calls(self) -> int:
        """Each takes two descriptors."""
        return max((self._room - self.others) // 2, 1)

    def in_flight(self) -> list[str]:
        """Describe the calls in flight, for each tool and profile."""
        whose = Counter((grant.terms.tool, grant.profile) for grant in self._calls.values())
        return [
            f"{n} of {tool} (profile {profile})" for (tool, profile), n in whose.most_common(100)
        ]

    async def run(self) -> None:
        """Watch for hang-ups and timeouts. One task for all costs a request nothing."""
        self._nursery.start_soon(self.pool.run)
        for sock in handover.sockets("stranger"):
            self.adopt(sock)
        for sock in handover.sockets("tool"):
            self.adopt(sock, trusted=True)
        while True:
            self._watching = bool(self._calls)
            pause = _HANG_UP_CHECK if self._calls else _TIMEOUT_CHECK
            await self._bell.wait(pause if self._connections else math.inf)
            if not self._watching:
                self._watching = True
                await trio.sleep(_HANG_UP_CHECK)  # or each short call would wake us
            for number, events in self._hang_ups.poll(0):
                if events & ~select.POLLIN and self._connections[number] in self._calls:
                    self._connections[number].life.cancel()
            for waiting, limit in ((self._strangers, STRANGER_TIMEOUT), (self._idle, IDLE_LIMIT)):
                while not self.draining and (tool := _take_oldest(waiting, limit)):
                    tool.life.cancel()

    async def drain(self, seconds: float, *, stopping: bool) -> list[str]:
        """Start no more calls, and let those in flight finish. Returns those that were cut.

        New requests wait for the next daemon, or are refused if we are `stopping` and they cannot.
        """
        log.info("%s; calls in flight have %g s", "stopping" if stopping else "restarting", seconds)
        self.draining, self.stopping = True, self.stopping or stopping
        for tool in self._idle if stopping else ():
            if tool.is_idle:
                tool.life.cancel()  # its tool connects again, and can then wait for a new daemon
        for tool in self._calls if stopping else ():
            tool.closing = True
        await until(self._is_between_heads, _LAST_HEADS)
        await until(lambda: not self._calls, seconds)
        if cut := self.in_flight():
            log.warning("calls cut off after %g s: %s", seconds, ", ".join(cut))
        self._cutting = True
        for tool in self._calls:
            tool.calls.cancel()
        await until(lambda: not self._calls, _LAST_HEADS)  # so that they are charged, and told why
        return cut

    def resume(self) -> None:
        self._resumed.set()
        self._resumed = trio.Event()
        self.draining = self.stopping = self._cutting = False

    async def accept(self, listener: socket.socket, *, lasting: bool) -> None:
        """Serve `listener` until it is closed. What does not fit waits in the kernel's queue.

        A `lasting` listener is held by another process too, so its queue outlives a stop.
        """
        with contextlib.suppress(OSError):  # it may have been closed already
            listener.setblocking(False)
        while listener.fileno() >= 0:
            with contextlib.suppress(trio.ClosedResourceError):  # closed, or its file is new
                await wait_readable(listener)
            if self.draining and (lasting or not self.stopping):
                await self._resumed.wait()
            try:
                for _ in range(_SPARE):
                    if self._is_full():
                        await trio.sleep(0 if self._evict() else 0.005)
                        break
                    self.adopt(listener.accept()[0])
            except (BlockingIOError, ConnectionError):
                pass
            except OSError as error:
                if listener.fileno() >= 0:
                    self._log_overload(guards.overloaded(f"no tool is accepted ({error.strerror})"))
                    await trio.sleep(0.1)

    def adopt(self, sock: socket.socket, *, trusted: bool = False) -> None:
        if not self._connections:
            self._bell.ring()
        tool = self._connections[sock.fileno()] = Downstream(sock)
        (self._idle if trusted else self._strangers)[tool] = trio.current_time()
        self._hang_ups.register(sock, _HANG_UP)
        self._nursery.start_soon(self._serve, tool)

    def _is_between_heads(self) -> bool:
        tools = self._connections.values()
        return all(tool.is_idle or tool.closing or tool in self._calls for tool in tools)

    def _is_full(self) -> bool:
        too_many = len(self._connections) >= self.max_calls + _SPARE
        return too_many or len(self._strangers) >= MAX_STRANGERS

    def _evict(self) -> bool:
        """Close the connection that has been silent for longest, to make room for a new one."""
        crowded = len(self._strangers) >= MAX_STRANGERS
        if tool := _take_oldest(self._strangers, _EVICT_AFTER):
            limit = f"{MAX_STRANGERS:,} connections have shown no grant yet"
            problem = guards.overloaded(limit) if crowded else self._too_many_calls()
            self._log_overload(problem)
            if not tool.answered:
                with contextlib.suppress(OSError):
                    self._refuse(tool, problem, None)
        elif crowded or not (tool := _take_oldest(self._idle, _EVICT_AFTER)):
            return False
        tool.life.cancel()
        return True

    async def _serve(self, tool: Downstream) -> None:
        try:
            with tool.life:
                with tool.calls:  # one for all its calls, since a cancel scope is costly
                    await self._converse(tool)
                tool.closing = True
                await tool.linger()
        except (OSError, trio.TooSlowError):
            pass
        except Exception as error:
            log_crash("serving a tool", error)
        finally:
            role = "tool" if self._strangers.pop(tool, None) is None else "stranger"
            self._idle.pop(tool, None)
            self._connection_shares.give_back(tool)
            del self._connections[tool.sock.fileno()]
            self._hang_ups.unregister(tool.sock)
            if tool.is_idle:
                handover.close(role, tool.sock)
            tool.sock.close()

    async def _converse(self, tool: Downstream) -> None:
        while True:
            await tool.wait()
            if self.draining and tool.is_idle and not self.stopping:
                await self._resumed.wait()
            await self._answer(tool)
            if not tool.start_over():
                return
            if tool not in self._strangers:
                self._idle.pop(tool, None)
                self._idle[tool] = trio.current_time()

    async def _answer(self, tool: Downstream) -> None:
        """Answer one request. A reply that breaks off stays unfinished, so the tool can tell."""
        grant = None
        try:
            request = await tool.request()
            head = guards.inspect(request.method, request.text, request.headers, request.fields)
            grant = self._grants.check(head.token)
            await self._call(tool, head, grant)
            return
        except AuthctlError as error:
            problem = error.with_traceback(None)  # some are kept, and frames hold credentials
        except (ConnectionError, trio.TooSlowError):
            raise
        except Exception as error:
            problem = guards.out_of_files(getattr(error, "errno", None)) or _bug(error)
        tool.closing |= problem.has_code("overloaded", "stopping", "bad_request")
        if problem.code == "overloaded":
            self._log_overload(problem)
        if not tool.answered:
            self._refuse(tool, problem, grant)
            await tool.flush()

    def _refuse(self, tool: Downstream, problem: AuthctlError, grant: Grant | None) -> None:
        # Nothing that the sender chose is logged, so a flood is counted in one row.
        profile, ident, name = (grant.profile, grant.id, grant.terms.tool) if grant else (None,) * 3
        self._activity.repeated("refusal", profile, None, "proxy", ident, name, problem.code)
        tool.refuse(problem)

    async def _call(self, tool: Downstream, head: guards.Head, grant: Grant) -> None:
        self._strangers.pop(tool, None)
        self._idle.pop(tool, None)
        if not (grant.any_path or guards.is_open_to_all(head.method, head.path)):
            raise guards.closed_path(head, standing=grant.standing)
        if self.stopping:
            raise _stopping()
        holder, most = grant.terms.id, self.max_calls
        if not self._call_shares.take(tool, holder, most):
            self._strangers[tool] = trio.current_time()  # so that its slot can be taken back
            raise self._too_many_calls(self._call_shares.held.get(holder, 0))
        tool.closing |= not self._connection_shares.take(tool, holder, most)
        if not self._watching:
            self._bell.ring()
        self._calls[tool] = self._grants.in_flight[tool.calls] = grant
        try:
            await Exchange(self._shared, tool, head, grant).run()
        except trio.Cancelled:
            if tool.calls.cancel_called and not tool.answered:
                revoked = f"the grant of {grant.terms.tool} has just been revoked"
                problem = AuthctlError("bad_grant", revoked, grant.command())
                tool.closing = True
                with contextlib.suppress(OSError):
                    self._refuse(tool, _stopping() if self._cutting else problem, grant)
            raise
        finally:
            del self._calls[tool], self._grants.in_flight[tool.calls]
            self._call_shares.give_back(tool)

    def _too_many_calls(self, of_grant: int = 0) -> AuthctlError:
        share = f"this grant has its share of calls ({of_grant:,}), and " if of_grant else ""
        limit = f"{self.max_calls:,} calls at once is {guards.file_limit_text()}"
        return guards.overloaded(share + limit)

    def _log_overload(self, problem: AuthctlError) -> None:
        if trio.current_time() - self._logged_at >= _LOG_EVERY:
            self._logged_at = trio.current_time()
            log.warning("%s", problem.message)


def _take_oldest(waiting: dict[Downstream, float], seconds: float) -> Downstream | None:
    """Remove and return the first connection, if it has waited that long."""
    for tool, since in waiting.items():
        if trio.current_time() - since < seconds:
            break
        del waiting[tool]
        return tool
    return None


def _stopping() -> AuthctlError:
    return AuthctlError("stopping", "the daemon is stopping or restarting", None, 1.0)


def _bug(error: Exception) -> AuthctlError:
    if isinstance(error, ImportError):
        log.warning("cannot load %s; the package may have been replaced", error.name)
        message = "the daemon cannot load its code; authctl may have been upgraded under it"
        return AuthctlError("internal", message, "authctl restart")
    return report_bug("passing a request", error)
