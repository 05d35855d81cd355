"""Claude Code's login in one folder: following it, and renewing it under Claude Code's locks."""

import os
from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import trio

from authctl.errors import DOCTOR, AuthctlError
from authctld.base.claude_code import Locks, folder_of
from authctld.base.log import log, report_bug
from authctld.base.secret import Secret
from authctld.base.tasks import alongside
from authctld.credentials.kinds.claude_code import credentials
from authctld.credentials.kinds.claude_code.credentials import NAME, Pairs, fields_of, tokens_in
from authctld.credentials.kinds.kind import Context
from authctld.credentials.kinds.rotation import postponed
from authctld.credentials.oauth.tokens import Tokens

FIX = "claude auth login"
_WRITE_AGAIN = 1.0
_MAY_COME_BACK = 60.0  # seconds after which a file that went during a refresh counts as a logout


class ClaudeLogin:
    def __init__(self, config_dir: str | None, context: Context) -> None:
        self.config_dir = config_dir
        self.path = folder_of(config_dir) / NAME
        self.in_keychain = False
        self.tokens: Tokens | None = None  # the last good read
        self.unreadable: AuthctlError | None = None
        self.unsaved: AuthctlError | None = None
        # New pairs that the file has not had, by the refresh token that they replace.
        self._unwritten: dict[Secret | None, Tokens] = {}
        self._wait_until = 0.0  # for a file that is gone
        self._spender: str | None = None  # the profile that last renewed it
        self._context, self._clock, self._nursery = context, context.clock, context.nursery

    async def read(self) -> Tokens:
        """Return the login. A half-written file keeps the last good one, and a logout does not."""
        unwritten = dict(self._unwritten)  # one may be written while we read
        try:
            found = tokens_in(await self._document(), self._clock())
            if found and found.refresh in self._unwritten and not self.unsaved:
                self.unsaved = AuthctlError("not_saved", "a spent login has come back")
                self._nursery.start_soon(self._keep_saving, Locks(self.path.parent))
            self._adopt(found and (unwritten | self._unwritten).get(found.refresh, found))
        except AuthctlError as error:
            broken = AuthctlError("missing", f"{self.path}: {error.message}", FIX)
            self.unreadable = error if error.code == "locked" else broken
        if self.tokens is None:
            raise self.unreadable or AuthctlError("missing", "Claude Code is not logged in", FIX)
        return self.tokens

    async def rotate(
        self, profile: str, old: Secret | None, spend: Callable[[Tokens], Awaitable[Tokens]]
    ) -> Tokens:
        """Call `spend` and write back its result, unless the access token is no longer `old`."""
        locks = Locks(self.path.parent)
        try:
            async with alongside(locks.keep_alive):
                await locks.take_for_refresh()
                spent = await self.read()
                if problem := self.unreadable or self.unsaved:
                    raise AuthctlError("retrying", problem.message, problem.fix)
                if self.in_keychain or not spent.refresh or old not in (None, spent.access):
                    return spent
                # A pair that could not be written back would log Claude Code out.
                try:
                    if await self._write(locks.folder, {spent.refresh: {}}) != spent.refresh:
                        return spent  # a link to the folder has been re-pointed
                except AuthctlError as error:
                    raise postponed(error) from None
                self.tokens = self._unwritten[spent.refresh] = fresh = await spend(spent)
                self._spender = profile
                self._wait_until = trio.current_time() + _MAY_COME_BACK
                await self._save(locks.folder)
                return fresh
        finally:
            if self.unsaved:
                # Serve from memory. Keep the locks, or Claude Code would reuse the spent token.
                self._nursery.start_soon(self._keep_saving, locks)
            else:
                locks.close()

    async def _keep_saving(self, locks: Locks) -> None:
        log.error("Claude Code's new login is only in memory")
        with closing(locks):
            async with alongside(locks.keep_alive):
                pause = 0.0
                while self.unsaved:
                    try:
                        await trio.sleep(pause)
                    finally:  # one last try as the daemon stops
                        with trio.CancelScope(shield=True):
                            await self._save(locks.folder)
                    pause = _WRITE_AGAIN

    async def _save(self, folder: Path) -> None:
        """Replace a spent pair in the file. A logout or another login that came meanwhile wins."""
        try:
            fields = {spent: fields_of(fresh) for spent, fresh in self._unwritten.items()}
            pairs = self._context.gate.release(self._spender, "claude", fields)
            there = await self._write(folder, pairs)
            if there is None and trio.current_time() < self._wait_until:
                raise AuthctlError("not_saved", f"{self.path} is gone or logged out")
            self._unwritten.pop(there, None)
            self.unsaved = None
        except AuthctlError as error:
            self.unsaved = error.about("the new login is only in memory")

    async def _write(self, folder: Path, pairs: Pairs) -> Secret | None:
        """Call `credentials.write` under Claude Code's lock."""
        try:
            with closing(Locks(folder)) as lock:
                if os.path.isdir(folder):
                    await lock.take_for_write()
                    return await trio.to_thread.run_sync(credentials.write, folder / NAME, pairs)
            return None
        except Exception as error:
            cause = error if isinstance(error, AuthctlError) else report_bug("writing", error)
            message = f"{self.path}: {cause.message}"
            raise AuthctlError("not_saved", message, DOCTOR) from None

    async def _document(self) -> dict[str, Any]:
        try:
            item = await credentials.read_item(self.config_dir)
        except AuthctlError:
            if self.in_keychain or not os.path.exists(self.path):
                raise
            item = None  # as over SSH, where Claude Code too falls back on the file
        self.in_keychain = item is not None
        return await trio.to_thread.run_sync(credentials.read, self.path) if item is None else item

    def _adopt(self, tokens: Tokens | None) -> None:
        self.unreadable, known = None, self.tokens
        if tokens and known and tokens.access != known.access:
            # We saw it arrive, so we know its lifetime.
            lifetime = tokens.expiry.remaining(self._clock())
            tokens = replace(tokens, expiry=tokens.expiry._replace(lifetime=lifetime))
        elif tokens and known and abs(tokens.expiry.wall - known.expiry.wall) < 1:
            tokens = replace(tokens, expiry=known.expiry)  # that one has seen any clock step
        self.tokens = tokens
