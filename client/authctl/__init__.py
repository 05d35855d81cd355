"""Fresh Anthropic credentials from the authctld daemon. The names in `__all__` are the API."""

from authctl._version import __version__
from authctl.errors import AuthctlError

# `typing` alone would cost `authctl headers` a fifth of its start-up time.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from authctl.httpx_auth import Auth
    from authctl.lookup import headers, headers_async
    from authctl.sdk import sdk_options
else:
    # Each is loaded at its first use, so that neither the command nor the daemon pays for it.
    _MODULES = {"Auth": "httpx_auth", "sdk_options": "sdk"}
    _MODULES |= dict.fromkeys(("headers", "headers_async"), "lookup")

    def __getattr__(name):
        if module := _MODULES.get(name):
            return getattr(__import__(f"authctl.{module}", fromlist=[name]), name)
        raise AttributeError(f"module 'authctl' has no attribute {name!r}")


__all__ = ["Auth", "AuthctlError", "__version__", "headers", "headers_async", "sdk_options"]
