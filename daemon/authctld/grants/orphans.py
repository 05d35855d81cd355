"""Grants whose profile has left the config. They must not pass to its name's next owner."""

from collections.abc import Iterable

from authctld.credentials import Credentials
from authctld.grants.grant import Grant

_UNKNOWN = "unknown"


class Orphans:
    """A profile that returns just as it left, as when an editor saves, gets its grants back."""

    def __init__(self, credentials: Credentials) -> None:
        self._config, self._stored = credentials.config, credentials.section("orphaned_grants")
        self._fingerprint = credentials.fingerprint
        self._profiles = self._config.current.profiles
        self._left_as: dict[str, str] = {}  # by grant id, the fingerprint of its profile
        self._loaded = False

    def __contains__(self, grant: Grant) -> bool:
        return grant.terms.id in self._left_as

    def adopt(self, grant: Grant) -> None:
        """Let a grant work again, because the user has given it a profile."""
        self._left_as.pop(grant.terms.id, None)

    def follow(self, grants: Iterable[Grant]) -> None:
        """Call it with all known grants whenever they, the config or the store have changed."""
        if not self._config.ever_good:
            return
        if not self._loaded and not self._stored.locked:
            self._left_as, self._loaded = {**self._left_as, **self._stored.all()}, True
        before, self._profiles = self._profiles, self._config.current.profiles
        ids = set()
        for grant in grants:
            ident, profile = grant.terms.id, self._profiles.get(grant.profile)
            ids.add(ident)
            if profile is None:
                old = before.get(grant.profile)
                self._left_as.setdefault(ident, self._fingerprint(old) if old else _UNKNOWN)
            elif ident in self._left_as and self._left_as[ident] == self._fingerprint(profile):
                del self._left_as[ident]
        if not self._stored.locked:
            self._left_as = {ident: self._left_as[ident] for ident in self._left_as.keys() & ids}

    async def save(self) -> None:
        if self._loaded and not self._stored.locked:
            saved = self._stored.all()
            if saved != self._left_as:
                ids = saved.keys() | self._left_as.keys()
                await self._stored.keep({i: self._left_as.get(i) for i in ids})
