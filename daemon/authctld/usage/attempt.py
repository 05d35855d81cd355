"""One attempt at a request, and what it costs. Vendors bill attempts, so a resend is a new one.

Nothing here does I/O. The proxy reports what happens, and a listener keeps the books.
"""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple

import trio

from authctld.api import cost, paths
from authctld.api.dialect import Headers, Translation, without
from authctld.api.dialects.event_stream import translation
from authctld.api.meter import Found, Meter, ResultsReader, UsageChunkFilter
from authctld.api.models import ModelTable, Price, TokenCounts, Unpriced
from authctld.api.paths import Endpoint
from authctld.base.log import log_crash
from authctld.usage.database import Tally
from authctld.usage.fair_queue import Waiter
from authctld.usage.policy import Checked, GrantLimits, Payer
from authctld.usage.rate_limits import Guess


class State(IntEnum):
    NEW = auto()  # waits for room in its budgets and rate limits
    RESERVED = auto()  # holds the most that it can cost
    SENDING = auto()  # is on record, so that a kill cannot hide it
    SENT = auto()  # the upstream has all of it, and may bill it
    ANSWERED = auto()  # the reply's head has come
    SETTLED = auto()  # is charged, and holds nothing


NEXT: dict[State, tuple[State, ...]] = {
    State.NEW: (State.RESERVED, State.SETTLED),
    State.RESERVED: (State.SENDING, State.SETTLED),
    State.SENDING: (State.SENT, State.ANSWERED, State.SETTLED),  # a refusal may come early
    State.SENT: (State.ANSWERED, State.SETTLED),
    State.ANSWERED: (State.SETTLED,),
    State.SETTLED: (),
}

_BILLABLE = (State.SENT, State.ANSWERED)

# With these, a gateway says that it gave up on the API, which may have gone on and billed.
# The last two are Cloudflare's. No other error is billed.
GAVE_UP = (408, 502, 504, 520, 524)
_METERED = (*paths.MESSAGES, Endpoint.BATCH)
_NONE = TokenCounts()
_FOR_EVER = 1e6  # seconds


class Charge(NamedTuple):
    tokens: TokenCounts = _NONE  # as reported
    dollars: float | None = 0.0  # None if it is not known
    estimated: float | None = None  # the part that the API did not report; None if it is exact
    unpriced: Unpriced | None = None  # what budgets count, if `dollars` is None

    @classmethod
    def exact(
        cls, tokens: TokenCounts, dollars: float | None, model: str | None, models: ModelTable
    ) -> "Charge":
        """Return the charge for closing counts."""
        unpriced = models.unpriced(model, tokens) if dollars is None else None
        return cls(tokens, dollars, None, unpriced)

    def plus(self, other: "Charge") -> "Charge":
        ours, theirs = self.dollars, other.dollars
        dollars = None if ours is None or theirs is None else ours + theirs
        return Charge(self.tokens.plus(other.tokens), dollars)

    def tally(self, subscription: bool, failed: bool = False, *times: float) -> Tally:
        """Return it as a row of sums. `times` are the seconds to a reply's head and to its end."""
        tokens, dollars, estimated, _ = self
        first_byte, seconds = times or (0.0, 0.0)
        return Tally(
            1,
            failed,
            tokens.input,
            tokens.output,
            tokens.cache_read,
            tokens.cache_write,
            dollars or 0.0,
            dollars is None,
            dollars is not None and estimated is not None,
            bool(times),
            first_byte,
            seconds,
            estimated or 0.0,
            (dollars or 0.0) if subscription else 0.0,
        )


FREE, UNREAD = Charge(), Checked(None)


class Attempt:
    """One try at sending a request. Whoever gets it from `admit` must settle it."""

    def __init__(
        self,
        limits: GrantLimits,
        payer: Payer,
        method: str,
        path: str,
        models: ModelTable,
        listener: Callable[["Attempt"], None],
    ) -> None:
        """`listener` hears when it is sent, when more is known of its cost, and when it ends."""
        self.state = State.NEW
        self.limits, self.payer, self.models = limits, payer, models
        self.path, self.endpoint = path, paths.endpoint(method, path)
        self.waiter, self.checked = Waiter(limits.tool), UNREAD
        self.size = cost.CONTEXT_TOKENS  # of the body, at most
        self.betas: tuple[str, ...] = ()  # to merge into anthropic-beta
        self.guesses: list[Guess] = []  # its place in the limits on tokens
        self.on_result: Found | None = None  # of a batch
        self.status: int | None = None
        self.request_id: str | None = None  # the API's name for it
        self.meter: Meter | None = None
        # Once it is settled:
        self.charge, self.failed = FREE, False
        self.times: tuple[float, ...] = ()  # seconds to the reply's head and to its end
        self._listener = listener
        self._sent_at = self._first_byte = 0.0
        self._declined = False
        self._reader: Meter | ResultsReader | None = None
        self._frames: Translation | None = None  # reads Bedrock's binary stream
        self._filter: UsageChunkFilter | None = None

    @property
    def model(self) -> str | None:
        """The model that answered, or else the one asked for."""
        return (self.meter and self.meter.model) or self.checked.model

    @property
    def needs_estimate(self) -> bool:
        """Whether it may be billed, and neither its body nor its reply has told how much."""
        checked = self.checked
        if checked.estimate or checked.batch or not (self.was_sent and self.endpoint in _METERED):
            return False
        return not (self.meter and self.meter.final and self.models.price(self.meter.model))

    @property
    def was_sent(self) -> bool:
        return self.state in _BILLABLE

    @property
    def edits_reply(self) -> bool:
        """Whether `feed` may return something other than what it is given."""
        return self._filter is not None

    def reserve(self, guesses: list[Guess]) -> None:
        self._move(State.RESERVED)
        self.guesses = guesses

    def send(self) -> None:
        """Call it before the first byte leaves. Raises AuthctlError if it must not."""
        self._move(State.SENDING)
        self._sent_at = trio.current_time()
        self._listener(self)

    def delivered(self) -> None:
        self._move(State.SENT)

    def estimated(self, checked: Checked) -> None:
        """Take an estimate that was made after the request left."""
        if self.needs_estimate:  # or it has ended meanwhile
            self.checked = checked._replace(body=self.checked.body)
            self._listener(self)

    def answered(self, status: int, request_id: str | None = None, *, unread: bool = False) -> None:
        """Take the reply's head. `unread` says that the upstream cannot have begun any work."""
        unread |= self.state is State.SENDING
        self._move(State.ANSWERED)
        self.status, self.request_id = status, request_id
        self._declined = status >= 300 and (unread or status not in GAVE_UP)
        self._first_byte = trio.current_time() - self._sent_at

    def start_metering(self, headers: Headers) -> Headers:
        """Get ready for the body of a reply with these headers. Returns those for the tool."""
        if self.status == 200 and self.on_result:
            self._reader = ResultsReader(headers, self.on_result)
        elif self.status and self.status < 300 and self.endpoint in _METERED:
            if self.endpoint is Endpoint.CLOUD_MESSAGE:
                self._frames = translation(headers)
            self._reader = self.meter = Meter(self._frames.headers if self._frames else headers)
            if self.checked.hide_usage and self.meter.is_stream and not self.meter.unreadable:
                self._filter = UsageChunkFilter()
                return without(headers, b"content-length")
        return headers

    def feed(self, data: bytes) -> bytes:
        """Take the reply's body, piece by piece. Returns what the tool gets of it."""
        reader, meter = self._reader, self.meter
        if reader and not reader.unreadable:
            before = meter and meter.progress
            try:
                reader.take(self._frames.feed(data) if self._frames else data)
            except Exception as error:
                reader.unreadable = True
                log_crash("metering a reply", error)
            if meter and meter.progress != before:
                self._listener(self)
        return self._filter.feed(data) if self._filter else data

    def finish(self) -> bytes:
        """Take the end of the reply. Returns what the tool still has to get."""
        reader, self._reader = self._reader, None
        if reader:
            reader.finish()
        return self._filter.held if self._filter else b""

    def settle(self, *, whole: bool = False) -> None:
        """Charge it, once. `whole` says that the reply came to its end."""
        if self.state is State.SETTLED:
            return
        was_sent, meter, status = self.was_sent, self.meter, self.status
        self._move(State.SETTLED)
        seconds = trio.current_time() - self._sent_at
        try:
            if meter or whole:
                self.finish()
            self.failed = not (whole and status and status < 400) or bool(meter and meter.error)
            self.charge = self._charge(seconds, broke_off=self.failed) if was_sent else FREE
            self.times = (self._first_byte, seconds) if status else ()
        finally:
            self._listener(self)

    def ceiling(self) -> float:
        """Return the most that it can cost. A model with no price counts as the dearest."""
        if self.endpoint not in paths.MESSAGES:
            return self.models.assumed(*each) if (each := self._charge(0).unpriced) else 0.0
        return self._estimate().ceiling(self.checked.price or self.models.dearest)

    def so_far(self) -> float:
        """Return its cost by what has been seen of the reply."""
        if not self.meter or not (self.meter.usage or self.meter.written):
            return 0.0
        return cost.metered(self.meter, self.models, self.checked.model)[1] or 0.0

    def if_cut(self) -> tuple[Charge, float, float]:
        """Return its charge if it broke off now, how much each second adds, and up to what."""
        if not (self.checked.estimate and self.checked.estimate.stream and self._price()):
            return self._charge(_FOR_EVER), 0.0, 0.0
        seconds = trio.current_time() - self._sent_at
        now, soon, last = map(self._charge, (seconds, seconds + 1, _FOR_EVER))
        return now, (soon.dollars or 0.0) - (now.dollars or 0.0), last.dollars or 0.0

    def _move(self, state: State) -> None:
        assert state in NEXT[self.state], (self.state, state)
        self.state = state

    def _estimate(self) -> cost.Estimate:
        return self.checked.estimate or cost.unread(self.size)

    def _price(self) -> Price | None:
        return self.checked.price or self.models.price(self.meter and self.meter.model)

    def _charge(self, seconds: float, *, broke_off: bool = True) -> Charge:
        meter, models = self.meter, self.models
        if self._declined or (meter and meter.declined):
            return FREE
        if self.endpoint not in paths.MESSAGES:
            if paths.is_free(self.endpoint, self.path):
                return FREE
            is_batch = self.endpoint is Endpoint.BATCH
            unread = TokenCounts(self.size, self.size) if is_batch else cost.LONGEST_ANSWER
            return Charge(_NONE, None, None, self.checked.batch or ("", unread))
        tokens, dollars = _NONE, None
        if meter and meter.usage:
            tokens, dollars = cost.metered(meter, models, self.checked.model)
            if meter.final:
                return Charge.exact(tokens, dollars, self.model, models)
        guess = self._estimate()
        # Otherwise the tool may have had a whole answer, whose counts we could not read.
        if broke_off and not (meter and meter.unreadable):
            guess = cost.broken_off(guess, meter, seconds)
        if (price := self._price()) is None:
            return Charge(tokens, None, None, models.unpriced(self.model, guess.most))
        most = max(guess.ceiling(price), dollars or 0.0)
        return Charge(tokens, most, most - (dollars or 0.0))
