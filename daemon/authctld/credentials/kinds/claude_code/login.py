"""Claude Code's login in one folder: following it, and renewing it under Claude Code's locks."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

import trio

from authctl.errors import AuthctlError
from authctld.base.log import log, log_crash
from authctld.base.tasks import alongside
from authctld.credentials.kinds.claude_code import keychain
from authctld.credentials.kinds.claude_code.command import Delegate
from authctld.credentials.kinds.claude_code.credentials import (
    CredentialsFile,
    folder_of,
    tokens_in,
    with_tokens,
)
from authctld.credentials.kinds.claude_code.locks import Locks
from authctld.credentials.kinds.kind import Context
from authctld.credentials.kinds.rotation import postponed
from authctld.credentials.oauth.tokens import Tokens

FIX = "claude auth login"
_WRITE_AGAIN = 1.0


class ClaudeLogin:
    def __init__(self, config_dir: str | None, context: Context) -> None:
        self.config_dir = config_dir
        self.file = CredentialsFile(folder_of(config_dir))
        self.delegate = Delegate()
        self.in_keychain = False
        self.tokens: Tokens | None = None  # the last good read
        self.unreadable: AuthctlError | None = None
        self.unsaved: AuthctlError | None = None
        self._pending: tuple[Tokens, Tokens] | None = None  # the file's spent pair, and the new one
        self._clock, self._nursery = context.clock, context.nursery

    async def read(self) -> Tokens:
        """A half-written file keeps the last good token. A logout does not."""
        pending = self._pending
        try:
            found = tokens_in(await trio.to_thread.run_sync(self._document), self._clock())
            pending = self._pending or pending
            if pending and found and found.refresh == pending[0].refresh:
                found = pending[1]
            self._adopt(found)
        except AuthctlError as error:
            broken = AuthctlError("missing", f"{self.file.path}: {error.message}", FIX)
            self.unreadable = error if error.code == "locked" else broken
        if self.tokens is None:
            raise self.unreadable or AuthctlError("missing", "Claude Code is not logged in", FIX)
        return self.tokens

    async def rotate(
        self,
        is_current: Callable[[Tokens], bool],
        spend: Callable[[Tokens], Awaitable[Tokens]],
        saved: Callable[[], Awaitable[None]],
    ) -> Tokens:
        """Call `spend`, unless Claude Code has refreshed while we waited for its locks."""
        locks = Locks(self.file.folder)
        try:
            async with alongside(locks.keep_alive):
                await locks.take_for_refresh()
                spent = await self.read()
                if self.unreadable:
                    raise AuthctlError("retrying", self.unreadable.message, FIX)
                if self.in_keychain or not spent.refresh or not is_current(spent):
                    return spent
                # A pair that could not be written back would log Claude Code out.
                if problem := await self._write(spent, None):
                    raise postponed(problem)
                self.tokens = fresh = await spend(spent)
                self._pending = spent, fresh
                await self._save(saved)
                return fresh
        finally:
            if self._pending:
                # Serve from memory. Keep the locks, or Claude Code would reuse the old token.
                self._nursery.start_soon(self._keep_saving, locks, saved)
            else:
                locks.release()

    async def _keep_saving(self, locks: Locks, saved: Callable[[], Awaitable[None]]) -> None:
        log.error("Claude Code's new login is only in memory")
        try:
            async with alongside(locks.keep_alive):
                while self._pending:
                    try:
                        await trio.sleep(_WRITE_AGAIN)
                    finally:  # one last try as the daemon stops
                        with trio.CancelScope(shield=True):
                            await self._save(saved)
        finally:
            locks.release()

    async def _save(self, saved: Callable[[], Awaitable[None]]) -> None:
        assert self._pending
        if problem := await self._write(*self._pending):
            self.unsaved = problem.about("the new login is only in memory")
        else:
            self.unsaved = self._pending = None
            await saved()

    async def _write(self, spent: Tokens, fresh: Tokens | None) -> AuthctlError | None:
        """Returns why it failed. With no `fresh`, it only proves that the file can be written."""

        def write() -> None:
            document = self.file.read()
            there = tokens_in(document, self._clock())
            # A logout or a new login that came meanwhile wins.
            if there and there.refresh in (spent.refresh, fresh and fresh.refresh):
                self.file.write(with_tokens(document, fresh) if fresh else document)

        locks = Locks(self.file.folder)
        try:
            await locks.take_for_write()
            await trio.to_thread.run_sync(write)
        except Exception as error:
            if not isinstance(error, AuthctlError):
                log_crash("writing Claude Code's login", error)
            reason = error.message if isinstance(error, AuthctlError) else "a bug"
            return AuthctlError("not_saved", f"{self.file.path}: {reason}", "authctl doctor")
        finally:
            locks.release()
        return None

    def _document(self) -> dict[str, Any]:
        try:
            item = keychain.read_item(self.config_dir)
        except AuthctlError:
            if self.in_keychain or not self.file.path.exists():
                raise
            item = None  # as over SSH, where Claude Code too falls back on the file
        self.in_keychain = item is not None
        return self.file.read() if item is None else item

    def _adopt(self, tokens: Tokens | None) -> None:
        self.unreadable, known = None, self.tokens
        if tokens and known and tokens.access != known.access:
            # We saw it arrive, so we know its lifetime.
            lifetime = tokens.expiry.remaining(self._clock())
            tokens = replace(tokens, expiry=tokens.expiry._replace(lifetime=lifetime))
        elif tokens and known and abs(tokens.expiry.wall - known.expiry.wall) < 1:
            tokens = replace(tokens, expiry=known.expiry)  # that one has seen any clock step
        self.tokens = tokens
