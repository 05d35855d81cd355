"""What `doctor` and `service` need to know, and only the daemon can tell."""

import email.utils

import trio

from authctl.common import api
from authctl.common.messages import profiles as messages
from authctl.common.network import proxy_address
from authctl.errors import AuthctlError
from authctld.base import urls
from authctld.base.clock import Clock
from authctld.base.network import PROBE_TIMEOUT, Network, Unreachable
from authctld.ipc.operations import handles
from authctld.ipc.request import Request


@handles(messages.check_settings)
async def settings(request: Request) -> messages.Settings:
    """`network` holds the keys that are set, with no password."""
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
        in_use = (
            each for each in (await request.credentials.status()).values() if not each.is_blocked
        )
        origins = {origin for each in in_use for origin in each.about.origins.values()}
    visits: dict[str, messages.Visit] = {}

    async def visit(origin: str) -> None:
        proxy = network.proxy_for(origin)
        error, ahead = await _visit(origin, network, request.credentials.clock)
        proxy = proxy and proxy_address(proxy)
        visits[origin] = {"origin": origin, "proxy": proxy, "error": error, "ahead": ahead}

    async with trio.open_nursery() as nursery:
        for origin in origins:
            nursery.start_soon(visit, origin)
    return [visits[origin] for origin in sorted(origins)]


async def _visit(origin: str, network: Network, clock: Clock) -> tuple[str | None, float | None]:
    try:
        reply = await network.request("HEAD", origin, timeout=PROBE_TIMEOUT)
    except Unreachable as error:
        return str(error), None
    try:
        date = email.utils.parsedate_tz(reply.headers.get("date", ""))
        return None, clock().wall - email.utils.mktime_tz(date) if date else None
    except (ValueError, OverflowError):
        return None, None


@handles(messages.check_restart)
async def restart(request: Request) -> messages.RestartCost:
    """What a restart now would cost: a login for good, or somebody's time."""
    parts = request.parts
    unsaved = [each.message for each in await parts.credentials.unsaved()]
    would_lock = parts.credentials.store.describe()["key_holder"] == "passphrase"
    busy = parts.proxy.grants.in_flight
    return {"unsaved": next(iter(unsaved), None), "harmless": not (unsaved or would_lock or busy)}
