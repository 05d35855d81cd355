"""What the API's replies have told about one login or key: whose it is, and its limits."""

from collections.abc import Mapping

from authctl.common.messages.lookup import ProfileStatus
from authctld.accounts import cooldown, limits
from authctld.accounts.account import Account, billed
from authctld.accounts.cooldown import Cooldown, Held
from authctld.accounts.figures import Figures
from authctld.accounts.limits import Windows
from authctld.accounts.outcome import Outcome
from authctld.base.clock import Moment


class Standing:
    """Holds these facts through a login's renewals. Another login or key gets a new one."""

    def __init__(self, claimed: Account | None = None) -> None:
        self.claimed = claimed  # whose the login says that it is
        self.account = claimed
        # The first reply to each secret settles the account. A gateway may use several by turns.
        self.is_confirmed = False
        self._verified_at: int | None = None  # when the API last accepted it
        self._is_unpaid = False  # it has drawn a 402 since
        self._cooldowns: dict[str | None, Cooldown] = {}
        self._windows: Windows = {}
        self._filed: tuple[Figures, str] | None = None  # where they are kept, and for which token
        self._last_reply: tuple[float, Mapping[bytes, bytes]] = 0, {}

    def follow(self, figures: Figures, fingerprint: str, *, trust_claim: bool) -> None:
        """Recall what was last known of this token or, with `trust_claim`, of its account."""
        self._filed, known = (figures, fingerprint), figures.known
        of_account = known.get(self.claimed.id) if self.claimed and trust_claim else None
        self._learn(self._windows or known.get(fingerprint) or of_account or {})

    def _learn(self, windows: Windows) -> None:
        if windows:
            self._windows = self._windows | windows
            if self._filed:
                # An organization alone is no name for them, since each member has limits.
                accounts = [self.account.id] if self.account and self.account.user_id else []
                self._filed[0].keep([self._filed[1], *accounts], self._windows)

    def hear(self, outcome: Outcome, now: Moment, *, is_cloud: bool = False) -> None:
        status, _, pool, fields, _ = outcome
        if fields:
            if not self.is_confirmed and (named := billed(None, fields)):
                if self.account and not named.is_same(self.account.id):
                    self._cooldowns, self._windows, self._verified_at = {}, {}, None
                self.account, self.is_confirmed = billed(self.claimed, fields), True
            self._learn(limits.subscription_limits(fields, now.wall))
            self._last_reply = now.wall, fields
        if status == 429:
            if new := cooldown.after_429(outcome, now.wall, now.steady, is_cloud=is_cloud):
                self._cooldowns[new.pool] = new
        elif status == 402:
            self._is_unpaid = True
        elif 200 <= status < 300:
            self._verified_at, self._is_unpaid = int(now.wall), False
            if self._cooldowns and pool != "":
                for ended in list(self._cooldowns) if pool is None else _binding(pool):
                    self._cooldowns.pop(ended, None)

    def is_cooling(self, now: Moment) -> bool:
        if self._cooldowns:
            self._cooldowns = {p: c for p, c in self._cooldowns.items() if c.until > now.steady}
        return bool(self._cooldowns)

    def held(self, pool: str | None, now: Moment, *, may_try: bool = False) -> Held | None:
        """Say why a request should not be sent. One that `may_try` goes now and then, to check."""
        for each in filter(None, map(self._cooldowns.get, _binding(pool))):
            end = min(each.until, each.began + cooldown.RECHECK) if may_try else each.until
            if now.steady < end:
                return Held(each, each.until - now.steady)
        return None

    def limits(self, now: float) -> Windows:
        return self._windows and limits.still_true(self._windows, now)

    def describe(self, row: ProfileStatus, now: Moment) -> None:
        """Add what is known to a profile's status."""
        row["verified_at"] = self._verified_at
        if self._is_unpaid:
            message = "the API refused its last call for billing (402). Check the account's credit"
            row["warnings"] = [{"code": "rejected", "message": message, "fix": None}]
        if self.account:
            row["account"] = self.account.describe()
        if windows := self.limits(now.wall):
            row["subscription_limits"] = windows
        if rates := limits.rate_limits(self._last_reply[1]):
            row["rate_limits"], row["rate_limits_at"] = rates, int(self._last_reply[0])
        left = {pool: each.until - now.steady for pool, each in self._cooldowns.items()}
        if ends := {pool: round(now.wall + s) for pool, s in left.items() if pool and s > 0}:
            row["cooldowns"] = ends


def _binding(pool: str | None) -> tuple[str | None, ...]:
    return (None, pool) if cooldown.asks_a_model(pool) else (pool,)
