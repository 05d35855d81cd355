"""What `doctor` and `service` need to know, and only the daemon can tell."""

import trio

from authctl.common import api
from authctl.common.messages import profiles as messages
from authctl.common.network import proxy_address
from authctl.errors import AuthctlError
from authctld.base import urls
from authctld.base.network import PROBE_TIMEOUT, Unreachable
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.check_settings)
async def settings(request: Request) -> messages.Settings:
    """Return the bound folders, and the `[network]` keys that are set, with no password."""
    network = request.parts.config.current.network
    values = {
        "proxy": network.proxy and proxy_address(network.proxy),
        "no_proxy": network.no_proxy,
        "ca_file": network.ca_file,
    }
    return {
        "network": {key: value for key, value in values.items() if value},
        "folders": dict(request.parts.config.current.folders),
    }


@handles(messages.check_network)
async def reach(request: Request, *, url: str | None = None) -> list[messages.Visit]:
    """Try `url`, or else each server that a profile uses. No credential is sent."""
    network = request.parts.config.current.network
    if url is not None:
        try:
            origins = {api.origin(urls.secure_url(url))}
        except ValueError as error:
            raise AuthctlError("bad_input", f"the address {error}") from None
    else:
        statuses = (await request.credentials.status()).values()
        in_use = (each for each in statuses if not each.is_blocked)
        origins = {origin for each in in_use for origin in each.about.origins.values()}
    visits: dict[str, messages.Visit] = {}

    async def visit(origin: str) -> None:
        proxy, error, ahead = network.proxy_for(origin), None, None
        try:
            reply = await network.request("HEAD", origin, timeout=PROBE_TIMEOUT)
            if (theirs := api.http_date(reply.headers.get("date", ""))) is not None:
                ahead = request.credentials.clock().wall - theirs
        except Unreachable as failure:
            error = str(failure)
        proxy = proxy and proxy_address(proxy)
        visits[origin] = {"origin": origin, "proxy": proxy, "error": error, "ahead": ahead}

    async with trio.open_nursery() as nursery:
        for origin in origins:
            nursery.start_soon(visit, origin)
    return [visits[origin] for origin in sorted(origins)]


@handles(messages.check_restart)
async def restart(request: Request) -> messages.RestartCost:
    """Say whether a restart now would cost neither a login nor somebody's time."""
    parts = request.parts
    would_lock = parts.credentials.store.describe()["key_holder"] == "passphrase"
    unsaved, busy = await parts.credentials.unsaved(), parts.proxy.grants.in_flight
    return {"harmless": not (unsaved or would_lock or busy)}
