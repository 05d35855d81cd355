"""The process that watches over a sandbox from outside, and tidies up after it.

It outlives a `run` that is killed. The tool's calls wait for it, so a tool never goes unwatched.
"""

import os
import select
import shlex
import socket
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from authctl.common import descriptors, places, worktrees
from authctl.errors import AuthctlError
from authctl.sandbox import git, syscalls
from authctl.sandbox.bubblewrap import receive
from authctl.sandbox.gate import Gate
from authctl.sandbox.held import Change
from authctl.sandbox.home import Home
from authctl.sandbox.keeper import Keeper
from authctl.sandbox.listener import Listener
from authctl.sandbox.mounts import Mounts
from authctl.sandbox.policy import Plan
from authctl.sandbox.review import Review
from authctl.sandbox.view import Access, is_within, listed

if TYPE_CHECKING:
    from authctl.sandbox.clone import Clone

_PAUSE = 0.002  # seconds between looks at what the tool has finished
_Tell = Callable[[str, str], None]


def run(
    plan: Plan, home: Home, clone: "Clone | None", init: socket.socket, orders: int, tell: _Tell
) -> bool:
    """Return whether the run's folder may go. `orders` is empty until the tool starts."""
    # Guarding takes us into the sandbox's user namespace, from which there is no way back.
    if not clone or not (keeper := os.fork()):
        try:
            _serve(plan, home, init, tell)
        except Exception as error:
            tell("failed", f"the sandbox's guard failed: {_reason(error)}")
        return not clone
    init.close()
    os.waitpid(keeper, 0)
    try:
        for text in clone.bring_back(home.folder) if os.fstat(orders).st_size else ():
            tell("branch", text)
    except Exception as error:
        tell("failed", f"{_reason(error)}. The tool's work is in {clone.keep()}")
        return False
    return True


def _reason(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"{error.filename or 'the kernel'}: {error.strerror}"
    return error.message if isinstance(error, AuthctlError) else repr(error)


def _serve(plan: Plan, home: Home, init: socket.socket, tell: _Tell) -> None:
    """Guard the sandbox until it has ended. `tell` takes a kind of news and its text."""
    descriptors.raise_limit()
    home.fill(lambda text: tell("warn", text))
    guarded = [path for path, how in plan.view.rules.items() if how in (Access.COPY, Access.HIDDEN)]
    trees = {git.top_of(os.path.dirname(path)) for path in guarded if "/.git/" not in path}
    review = Review(plan.view, plan.git, (t for t in trees if t and plan.watches(t)))
    try:
        _, pid, listener = receive(init, "gate")
    except EOFError:
        return  # `run` hears why from bubblewrap
    ended = syscalls.open_process(pid)
    keeper = Keeper(plan, home, review, Mounts(pid))
    keeper.start()
    if waiting := keeper.resume():
        files = _listed(plan, waiting)
        tell("warn", f"an earlier run's changes to {files} are waiting. Run: authctl accept")
    # A clone may have no gate. No call ever comes through a pipe.
    gate = Gate(Listener(listener if listener >= 0 else os.pipe()[0]), keeper)
    tell("ready", "")
    try:
        _answer_until(ended, gate)
    finally:
        syscalls.kill_process(ended)
        select.select([ended], [], [])
        now_held = keeper.close(lambda text: tell("warn", text))
        _report(plan, review, gate, now_held, tell)
        for entry in sorted(filter(os.path.exists, keeper.tools_entries)):
            tell("warn", _about_worktree(worktrees.tree_of(entry), home))


def _answer_until(ended: int, gate: Gate) -> None:
    keeper, listener, changes = gate.keeper, gate.listener, gate.keeper.plan.changes.descriptor
    news, calls, due, pending = select.poll(), select.poll(), 0.0, keeper.pending
    calls.register(listener.descriptor, select.POLLIN)
    # In this order, so that a change which was made before a call is seen with that call.
    for descriptor in (listener.descriptor, changes, ended):
        news.register(descriptor, select.POLLIN)
    while True:
        # If the name that a call makes woke us, the tool and we would keep changing processors.
        if pending.calls and not listener.waiting:
            calls.poll(_PAUSE * 1000)
        if ended in (ready := dict(news.poll(0 if pending.calls or listener.waiting else None))):
            return
        if ready.get(listener.descriptor, 0) & select.POLLIN:
            listener.receive()
        has_call, finished = bool(listener.waiting), []  # a later call may follow later changes
        if pending.calls and time.monotonic() > due:
            pending.settle()
            finished, due = pending.finished(), time.monotonic() + _PAUSE
        if finished or changes in ready:
            with listener:
                keeper.catch_up()
        for thread in finished:
            pending.end(thread)
        if has_call:
            gate.answer()


def _listed(plan: Plan, paths: Iterable[str]) -> str:
    return listed(sorted(os.path.relpath(path, plan.folder) for path in paths))


def _about_worktree(tree: str, home: Home) -> str:
    place = home.folder + tree.removeprefix(home.path)
    lasts = is_within(tree, home.path) and not places.is_standalone()
    fate = f"its files are in {place}" if lasts else "only its commits are left"
    advice = "To use its branch here: git worktree prune"
    return f"the tool's worktree {tree!r} is in the sandbox alone, so {fate}. {advice}"


def _report(plan: Plan, review: Review, gate: Gate, changes: list[Change], tell: _Tell) -> None:
    now_held = [each.path for each in changes]
    if tried := gate.tried:
        advice = f"To show a file: --allow-read {shlex.quote(_listed(plan, [min(tried)]))}"
        tell("warn", f"the sandbox hid {_listed(plan, tried)} from the tool. {advice}")
    if spared := gate.spared.difference(now_held):
        what = f"the tool replaced or removed {_listed(plan, spared)} without seeing all of it"
        tell("warn", f"{what}, so yours stayed as it was")
    if now_held:
        fate = "held. To review them: authctl accept"
        fate = "dropped. To let it change one: --allow PATH" if places.is_standalone() else fate
        risk = "could run programs outside the sandbox"
        tell("warn", f"the tool's changes to {_listed(plan, now_held)} {risk}, so they are {fate}")
    if staged := [c.path for c in changes if c.file and review.staged(c.path) == c.file.content]:
        finish = "git restore" if places.is_standalone() else "authctl accept"
        stale = f"git has the new {_listed(plan, staged)}, but your folder does not"
        risk = "`git status` shows a difference, and `git commit -a` would undo the change"
        tell("warn", f"{stale}. So {risk}. To finish: {finish}")
    for path in now_held:
        tell("held", path)
