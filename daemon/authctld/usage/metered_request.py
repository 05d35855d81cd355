"""Follow one request to its end, and work out what it cost."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import trio

from authctld.api import cost, paths
from authctld.api.dialect import Headers, Translation
from authctld.api.meter import Meter, Reader, ResultsReader, UsageChunkFilter
from authctld.api.models import ModelTable, TokenCounts, as_id
from authctld.api.paths import Endpoint
from authctld.base.log import log_crash
from authctld.usage.database import Tally
from authctld.usage.policy import Checked
from authctld.usage.rate_limits import Guess

_NONE = TokenCounts()
_WITH_USAGE = (Endpoint.MESSAGE, Endpoint.CHAT, Endpoint.CLOUD_MESSAGE, Endpoint.BATCH)


class Charge(NamedTuple):
    tokens: TokenCounts
    dollars: float | None  # None if it is not known
    estimated: float | None = None  # the part that the API did not report; None if it is exact

    def plus(self, other: "Charge") -> "Charge":
        tokens = TokenCounts(*map(sum, zip(self.tokens, other.tokens, strict=True)))
        if self.dollars is None or other.dollars is None:
            return Charge(tokens, None)
        return Charge(tokens, self.dollars + other.dollars)

    def tally(self, subscription: bool, failed: bool = False, *times: float) -> Tally:
        """`times` are the seconds to the reply's head and to its end, if there was a reply."""
        tokens, dollars, estimated = self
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


class Books(Protocol):
    """Where one request is accounted for."""

    def sent(self, model: str | None, most: float) -> None: ...

    def batch_result(self, number: int, message: dict[str, Any] | None) -> None: ...

    def ended(self, request: "MeteredRequest", charge: Charge, failed: bool) -> None: ...


class MeteredRequest:
    """One admitted request to one profile. The proxy always closes it, however the request ends."""

    def __init__(
        self,
        checked: Checked,
        betas: tuple[str, ...],
        endpoint: Endpoint,
        table: ModelTable,
        books: Books,
        releases: Sequence[Callable[[], None]],
        guesses: Sequence[Guess],
    ) -> None:
        self.body = checked.body  # what to send: the same object, unless a policy changed it
        self.betas = betas  # to merge into anthropic-beta
        self.model = checked.model  # the one asked for; once closed, the one that answered
        self.status: int | None = None
        self.times: tuple[float, ...] = ()  # seconds to the reply's head and to its end
        self.made_batch: str | None = None
        self._estimate, self._price = checked.estimate, checked.price
        self._endpoint, self._hide_usage = endpoint, checked.hide_usage
        self.models = table
        self._books = books
        self._releases = releases  # of what it has reserved of its budgets
        self._guesses = guesses
        self._sent_at: float | None = None
        self._first_byte = 0.0
        self._headers: Headers = []
        self._reader: Reader | None = None
        self._meter: Meter | None = None
        self._frames: Translation | None = None  # reads Bedrock's binary stream
        self._filter: UsageChunkFilter | None = None
        self._closed = False

    @property
    def request_id(self) -> str | None:
        """The API's name for this request."""
        found = (value for name, value in self._headers if name.lower() == b"request-id")
        return as_id(next(found, b"").decode("latin-1"))

    @property
    def edits_reply(self) -> bool:
        """Whether `feed` may return something other than what it is given."""
        return self._filter is not None

    def sent(self) -> None:
        """An attempt is leaving, so from now on the request may cost money."""
        self.status = None
        if self._sent_at is None:
            self._sent_at = trio.current_time()
            if self._estimate and self._price:
                self._books.sent(self.model, self._estimate.ceiling(self._price))

    def reply(self, status: int, headers: Headers) -> Headers:
        """A reply's head; the last one counts. Returns the headers for the tool."""
        now = trio.current_time()
        self._sent_at = now if self._sent_at is None else self._sent_at
        self._first_byte = now - self._sent_at
        self.status, self._headers = status, headers
        self._reader = self._meter = self._filter = None
        if status == 200 and self._endpoint is Endpoint.BATCH_RESULTS:
            self._reader = ResultsReader(headers, self._books.batch_result)
        elif status < 300 and self._endpoint in _WITH_USAGE:
            if self._endpoint is Endpoint.CLOUD_MESSAGE:
                from authctld.api.dialects.event_stream import translation

                self._frames = translation(headers)
            self._reader = self._meter = Meter(self._frames.headers if self._frames else headers)
            if self._hide_usage and self._meter.is_stream and not self._meter.unreadable:
                self._filter = UsageChunkFilter()
                return [pair for pair in headers if pair[0].lower() != b"content-length"]
        return headers

    async def feed(self, data: bytes) -> bytes:
        """The reply's body, piece by piece. Returns what the tool gets of it."""
        reader = self._reader
        if reader and not reader.unreadable:
            try:
                reader.take(self._frames.feed(data) if self._frames else data)
            except Exception as error:
                reader.unreadable = True
                log_crash("metering a reply", error)
        return self._filter.feed(data) if self._filter else data

    def tail(self) -> bytes:
        """What the tool still has to get at the reply's end."""
        return self._filter.held if self._filter else b""

    def so_far(self) -> float:
        """Dollars, by what has been seen of the reply."""
        meter = self._meter
        if not meter or not (meter.usage or meter.written):
            return 0.0
        return cost.metered(meter, self.models, self.model)[1] or 0.0

    def close(self, *, whole: bool) -> None:
        """Record the usage. `whole` is False if the exchange broke off."""
        if self._closed:
            return
        self._closed = True
        meter, status = self._meter, self.status
        seconds = 0.0 if self._sent_at is None else trio.current_time() - self._sent_at
        try:
            if self._reader and (meter or whole):
                self._reader.finish()
            failed = not whole or status is None or status >= 400 or bool(meter and meter.failed)
            charge = self._charge(failed, seconds)
            self.model = (meter and meter.model) or self.model
            self.times = () if status is None else (self._first_byte, seconds)
            self.made_batch = meter.id if meter and self._endpoint is Endpoint.BATCH else None
            self._books.ended(self, charge, failed)
        finally:
            for release in self._releases:
                release()
        for guess in self._guesses:
            # As at the API, cache reads do not count against a limit.
            tokens = charge.tokens
            known = tokens.prompt or charge.dollars == 0
            guess.settle(tokens.input + tokens.cache_write if known else None, tokens.output)

    def _charge(self, failed: bool, seconds: float) -> Charge:
        meter, guess, price = self._meter, self._estimate, self._price
        refused = self._sent_at is None or (self.status is not None and self.status >= 300)
        if refused or self._endpoint in paths.FREE:
            return Charge(_NONE, 0.0)
        tokens, dollars = _NONE, None
        if meter and meter.usage:
            tokens, dollars = cost.metered(meter, self.models, self.model)
            if meter.final and dollars is not None:
                return Charge(tokens, dollars)
        if not (guess and price):  # with no budget, the request was not read
            output_only = tokens._replace(input=0, cache_read=0, cache_write=0, cache_write_1h=0)
            answered = meter.model if meter else None
            guessed = cost.priced({}, output_only, self.models, self.model, answered)
            return Charge(tokens, dollars, dollars and guessed[1])
        if failed and not (meter and (meter.unreadable or meter.final)):
            most = cost.broken_off(guess, price, meter, seconds)
        else:  # the tool may have had a whole answer that we could not read or price
            most = guess.ceiling(price)
        most = max(most, dollars or 0.0)
        return Charge(tokens, most, most - (dollars or 0.0))
