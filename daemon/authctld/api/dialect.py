"""How the proxy talks to an upstream that is not the plain API. Nothing here does I/O."""

from dataclasses import dataclass, field
from typing import Protocol

from authctld.api.body import JsonBody
from authctld.api.models import ModelTable

Headers = list[tuple[bytes, bytes]]


def header(headers: Headers, name: bytes) -> bytes:
    """Return every value of a header, joined. Empty if there is none."""
    return b",".join([value for key, value in headers if key.lower() == name])


def without(headers: Headers, *names: bytes) -> Headers:
    return [(key, value) for key, value in headers if key.lower() not in names]


@dataclass(slots=True)
class Call:
    """A whole request."""

    method: str
    # Into a dialect's `request`: the path and query that the tool sent. Out of it: an absolute URL.
    url: str = field(repr=False)
    # Without host, content-length and hop-by-hop headers: the sender adds its own.
    headers: Headers = field(repr=False)
    body: JsonBody = field(repr=False)
    models: ModelTable = field(repr=False)
    wants_bearer: bool = False  # the endpoint takes an API key only as a bearer token
    aws_scope: tuple[str, str] | None = None  # the service and the region, for AWS's signature


class Translation(Protocol):
    """Turns one reply into the plain API's shape, piece by piece."""

    headers: Headers  # in place of the upstream's; without content-length

    def feed(self, data: bytes) -> bytes: ...

    def finish(self) -> bytes: ...
