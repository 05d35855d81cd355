"""Ask the daemon for a profile's credential."""

from __future__ import annotations

import os

from authctl.common.messages.lookup import get_headers
from authctl.common.shell import grant_in
from authctl.connection import call

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    from authctl.common.messages import Selection
    from authctl.common.messages.lookup import Headers

    T = TypeVar("T")


def selection(profile: str | None) -> Selection:
    """The request fields from which the daemon picks the profile."""
    grant = grant_in(os.environ)  # also beside a name, since the outer budget still binds
    if profile is not None or (profile := os.environ.get("AUTHCTL_PROFILE")):
        return {"profile": profile, "grant": grant}
    return {"cwd": working_folder(), "grant": grant}


def working_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted, but a binding above it must still count
        last = os.environ.get("PWD", "")
        return os.path.realpath(last) if os.path.isabs(last) else None


def lookup(profile: str | None) -> Headers:
    """The socket's whole `headers` result."""
    return call(get_headers, **selection(profile))


def headers(profile: str | None = None) -> dict[str, str]:
    """Fresh request headers for `profile`, or for the selected one. Ask again for each request."""
    return lookup(profile)["headers"]


async def headers_async(profile: str | None = None) -> dict[str, str]:
    """`headers` for trio and asyncio."""
    return await in_thread(headers, profile)


async def in_thread(job: Callable[..., T], *arguments: object) -> T:
    """Run `job` off the event loop. Not with anyio, which the library alone does not install."""
    import asyncio

    if asyncio._get_running_loop():
        return await asyncio.to_thread(job, *arguments)
    import trio

    return await trio.to_thread.run_sync(job, *arguments, abandon_on_cancel=True)
