"""Send the cloud vendors' libraries' HTTPS requests through our own network layer.

Plain HTTP is left to them, with no proxy: it is what metadata servers speak. All of this blocks.
"""

import io
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from authctld.base.network import Network, Unreachable

if TYPE_CHECKING:
    import requests
    import urllib3

REQUEST_TIMEOUT = 15.0  # longer than a connection may take, whose error says more


class Latest:
    """What became of the latest request. The libraries lose, bury or reword it."""

    failure: str | None = None  # why it got no reply
    refusal = ""  # the body of its reply, if that was an error


def http_session(network: Network) -> "requests.Session":
    """For the Google and Azure libraries."""
    import requests

    class Adapter(requests.adapters.HTTPAdapter):
        def send(self, request: Any, *_: Any, **options: Any) -> requests.Response:
            if not request.url.startswith("https:"):
                wanted = options.get("timeout")
                timeout = wanted if isinstance(wanted, int | float) else REQUEST_TIMEOUT
                reply = super().send(request, timeout=min(timeout, REQUEST_TIMEOUT))
                Latest.refusal = "" if reply.ok else reply.text
                return reply
            files = options.get("cert") or ()
            way = replace(network, client_files=(files,) if isinstance(files, str) else files)
            try:
                return self.build_response(request, _send(way, request))
            except Unreachable as error:
                raise requests.ConnectionError(str(error)) from None

    session = requests.Session()
    session.trust_env = False
    session.adapters.clear()
    session.mount("", Adapter())
    return session


def route_aws(session: Any, network: Network) -> None:
    """For every client that a botocore session makes."""
    from botocore.awsrequest import AWSResponse
    from botocore.exceptions import HTTPClientError

    def send(request: Any, **_: Any) -> AWSResponse:
        own = session.get_config_variable("ca_bundle")
        try:
            raw = _send(replace(network, ca_file=network.ca_file or own), request)
        except Unreachable as error:
            raise HTTPClientError(error=str(error)) from None
        headers: Any = raw.headers
        return AWSResponse(request.url, raw.status, headers, raw)

    session.register("before-send", send)


def _send(network: Network, request: Any) -> "urllib3.HTTPResponse":
    import urllib3

    given: Mapping[str, str | bytes] = request.headers
    headers = {k: v if isinstance(v, str) else v.decode() for k, v in given.items()}
    body = request.body.encode() if isinstance(request.body, str) else request.body or b""
    ask = partial(network.request, headers=headers, content=body, timeout=REQUEST_TIMEOUT)
    try:
        reply = trio.run(ask, request.method, request.url)
    except Unreachable as error:
        Latest.failure, Latest.refusal = str(error), ""
        raise
    Latest.failure = None
    Latest.refusal = reply.body.decode(errors="replace") if reply.status >= 400 else ""
    framing = {"transfer-encoding": "identity", "content-length": str(len(reply.body))}
    return urllib3.HTTPResponse(
        io.BytesIO(reply.body), {**reply.headers, **framing}, reply.status, preload_content=False
    )
