"""The one way to change a profile: changes to the store and the config, saved together."""

from collections.abc import Mapping
from typing import Any, TypeVar

import trio

from authctl.errors import AuthctlError
from authctld.config.file import ConfigFile
from authctld.credentials.kinds.records import Records
from authctld.credentials.store.secrets import secrets_in
from authctld.credentials.store.store import Changes, Section

R = TypeVar("R")
ConfigChanges = dict[tuple[str, ...], Any]  # by path of keys. None deletes


class Transaction:
    """`may_destroy` says that the user has asked for the secrets that it drops to be dropped."""

    def __init__(self, config: ConfigFile, records: Records, *, may_destroy: bool) -> None:
        self.settings: ConfigChanges = {}
        self.optional: ConfigChanges = {}  # settings that are left out if the config is read-only
        self._config, self._records, self._may_destroy = config, records, may_destroy
        self._stored: dict[tuple[str, str], Any] = {}

    def put(self, section: Section[R], records: Mapping[str, R | None]) -> None:
        self._stored |= section.changes(records)

    async def commit(self, *, hold: bool = False) -> None:
        """Save all that was put so far, or raise and save none of it.

        With `hold`, records that the disk refuses are kept in memory until it takes them.
        """
        config, store = self._config, self._records.store
        stored, needed, optional = self._stored, self.settings, self.optional
        self._stored, self.settings, self.optional = {}, {}, {}
        before = {key: store.get(*key) for key in stored}
        if needed:
            config.check_writable(needed)
        if not self._may_destroy:
            self._check_nothing_is_lost(before, stored, needed)
        with trio.CancelScope(shield=True):
            if stored:  # first, so that a crash between the two writes loses no login
                await (store.keep if hold else store.commit)(stored)
            try:
                if needed or optional:
                    await self._edit_config(needed, optional)
            except AuthctlError:
                if stored:
                    await store.keep(before)
                raise

    async def _edit_config(self, needed: ConfigChanges, optional: ConfigChanges) -> None:
        try:
            await self._config.edit(needed | optional)
        except AuthctlError:
            if self._config.preview(needed) != self._config.current:
                raise

    def _check_nothing_is_lost(self, before: Changes, after: Changes, edits: ConfigChanges) -> None:
        # An exchanged token can be had again.
        held = [(key[1], r) for key, r in before.items() if key[0] != self._records.exchanged.name]
        kept = set(secrets_in(after))
        profiles = self._config.current.profiles
        edited = {path[1] for path in edits if path[0] == "profiles"} & profiles.keys()
        written = [(name, profiles[name].options) for name in edited]
        if any(secrets_in(written)):
            held += written
            new = self._config.preview(edits).profiles.values()
            kept.update(secrets_in([profile.options for profile in new]))
        if names := sorted({name for name, each in held if not kept.issuperset(secrets_in(each))}):
            message = f"this deletes a secret of {' and '.join(names)}, which may be its only copy"
            raise AuthctlError("needs_confirmation", message)
