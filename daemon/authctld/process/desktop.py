"""Show a desktop notification. It blocks."""

import html
import subprocess
import sys

from authctld.base import account

_TIMEOUT = 10.0
# The text arrives as arguments, so it is never read as script.
_APPLESCRIPT = """on run argv
display notification (item 2 of argv) with title (item 1 of argv)
end run"""


def show(title: str, body: str, platform: str = sys.platform) -> bool:
    """False if there is no desktop to show it."""
    try:
        return _on_macos(title, body) if platform == "darwin" else _on_the_bus(title, body)
    except (OSError, ValueError, RuntimeError, subprocess.SubprocessError):
        return False


def _on_macos(title: str, body: str) -> bool:
    command = ["osascript", "-e", _APPLESCRIPT, title, body]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT)
    return done.returncode == 0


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
