"""How the API answered one request."""

from collections.abc import Mapping
from typing import NamedTuple


class Outcome(NamedTuple):
    status: int
    retry_after: float | None = None
    # The rate limit that the request counts against: a model's or a path's. None stands for the
    # whole account, and "" for one that nobody worked out.
    pool: str | None = None
    headers: Mapping[bytes, bytes] = {}  # by lower-case name
    body: bytes = b""  # of a 429, with its secrets masked
