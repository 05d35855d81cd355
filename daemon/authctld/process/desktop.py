"""Show a desktop notification."""

import html
import sys

import trio

from authctl.errors import AuthctlError
from authctld.base import account, programs

_TIMEOUT = 10.0
# The text arrives as arguments, so it is never read as script.
_APPLESCRIPT = """on run argv
display notification (item 2 of argv) with title (item 1 of argv)
end run"""


async def show(title: str, body: str, platform: str = sys.platform) -> bool:
    """Return False if there is no desktop to show it."""
    try:
        if platform == "darwin":
            osascript = await programs.start(["osascript", "-e", _APPLESCRIPT, title, body])
            return await osascript.wait() == 0
        return await trio.to_thread.run_sync(_on_the_bus, title, body, abandon_on_cancel=True)
    except (OSError, ValueError, RuntimeError, AuthctlError):
        return False


def _on_the_bus(title: str, body: str) -> bool:
    if not (addresses := account.session_buses()):
        return False
    from jeepney import DBusAddress, MessageType, new_method_call  # type: ignore[import-untyped]
    from jeepney.io.blocking import open_dbus_connection  # type: ignore[import-untyped]

    name = "org.freedesktop.Notifications"
    server = DBusAddress("/org/freedesktop/Notifications", name, name)
    # The body may be read as markup. The last 0 keeps it up until it is dismissed.
    values: tuple[object, ...] = ("authctl", 0, "", title, html.escape(body, False), [], {}, 0)
    with open_dbus_connection(addresses[0]) as bus:
        request = new_method_call(server, "Notify", "susssasa{sv}i", values)
        reply = bus.send_and_get_reply(request, timeout=_TIMEOUT)
    return bool(reply.header.message_type == MessageType.method_return)
