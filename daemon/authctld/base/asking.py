"""Ask the user whether a process may see a secret, and remember the answer for a while."""

from collections import defaultdict
from collections.abc import Sequence
from urllib.parse import quote

import trio

from authctl.common.text import printable
from authctld.base.clock import Clock
from authctld.base.events import Change
from authctld.base.peer import Peer, Process, describe, is_running, terminal_of
from authctld.base.pinentry import NoAnswer as NoAnswer
from authctld.base.pinentry import NoPinentry as NoPinentry
from authctld.base.pinentry import confirm
from authctld.base.tasks import alongside

YES_LASTS, NO_LASTS = 900.0, 5.0  # seconds; a no stops a retry from asking again at once
TIME_TO_ANSWER = 60.0


class Answers:
    """The user's answers, by profile, process and command. One for a look-up allows no export."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._given: dict[tuple[object, ...], tuple[bool, float]] = {}  # and when each lapses
        self._screens: defaultdict[str | None, trio.Lock] = defaultdict(trio.Lock)

    def get(self, profile: str, peer: Peer, command: str) -> bool | None:
        answer, until = self._given.get(_key(profile, _caller(peer), command), (None, 0.0))
        return answer if self._clock().steady < until else None

    def forget(self, change: Change) -> None:
        """Drop the answers about a profile that has changed: they were for its old secret."""
        now = self._clock().steady
        for key, (_, until) in list(self._given.items()):
            is_edited = change.what == "edit" and key[0] in change.profiles
            if is_edited or change.what == "store" or until < now:
                del self._given[key]

    async def ask(
        self, profile: str, peer: Peer, command: str, program: Sequence[str] | None
    ) -> None:
        """Put the question with the pinentry `program`. Afterwards `get` has the answer."""
        caller = _caller(peer)
        terminal = terminal_of(caller)

        def is_waiting() -> bool:
            # After Ctrl-Z, keys that are meant for the shell could answer the question.
            return terminal_of(caller) == terminal if terminal else is_running(caller)

        async def stop_when_gone() -> None:
            while is_waiting():  # noqa: ASYNC110 (it is not our child)
                await trio.sleep(0.1)
            waiting.cancel()

        with trio.move_on_after(TIME_TO_ANSWER) as waiting:
            async with alongside(stop_when_gone), self._screens[terminal]:
                if self.get(profile, peer, command) is None:  # another thread may have asked
                    question = _question(profile, caller, command)
                    yes = await confirm(program, question, caller, terminal)
                    self.forget(Change("edit"))
                    until = self._clock().steady + (YES_LASTS if yes else NO_LASTS)
                    self._given[_key(profile, caller, command)] = yes, until
        if waiting.cancelled_caught and not is_waiting():
            raise NoAnswer("this program left the foreground before an answer came")
        if waiting.cancelled_caught:
            raise NoAnswer(f"no answer came in {TIME_TO_ANSWER:.0f} s")


def _caller(peer: Peer) -> Process:
    """Describe the process afresh, since it may have become another program."""
    caller = describe(peer.pid)
    if caller.started is None or caller.started != peer.process.started:
        raise NoAnswer("the daemon cannot see the process that asks, as in a container")
    return caller


def _key(profile: str, caller: Process, command: str) -> tuple[object, ...]:
    is_look_up = command in ("headers", "token")
    return profile, caller.pid, caller.started, caller.exe, is_look_up or command


def _question(name: str, caller: Process, command: str) -> str:
    lines = [
        f"Show the secret of the profile {name} ({command})?",
        "",
        f"Program: {_label(caller.program, 60)} (pid {caller.pid})",
        f"Started by: {_label(', '.join(caller.parents), 100)}",
        f"Folder: {_label(caller.cwd, 400)}",
    ]
    return "\n".join(lines)


def _label(text: str | None, room: int) -> str:
    """Fit `text` on one line, in `room` bytes of pinentry's protocol. A path keeps its end."""
    text = whole = printable(text or "unknown")
    while len(quote(text, safe="/ ")) > room:
        text = text[max(len(text) // 10, 1) :]
    return text if text == whole else f"...{text}"
