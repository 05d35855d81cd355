"""Fresh Anthropic credentials from the authctld daemon. The names in `__all__` are the API."""

from authctl._version import __version__
from authctl.errors import AuthctlError
from authctl.lookup import headers, headers_async

# `typing` alone would cost `authctl headers` a fifth of its start-up time.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from authctl.httpx_auth import Auth
    from authctl.sdk import sdk_options
else:

    def __getattr__(name):
        if module := {"Auth": "httpx_auth", "sdk_options": "sdk"}.get(name):
            return getattr(__import__(f"authctl.{module}", fromlist=[name]), name)
        raise AttributeError(f"module 'authctl' has no attribute {name!r}")


__all__ = ["Auth", "AuthctlError", "__version__", "headers", "headers_async", "sdk_options"]
