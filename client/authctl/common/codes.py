"""Every error code, so that mypy catches a misspelt one.

mypy checks `error.code == "x"`, but not the members of `error.code in ("x", "y")`. For several
codes, write `error.has_code("x", "y")`.
"""

from typing import Literal

Code = Literal[
    # Why a profile cannot be used. `status` shows these as its state.
    "cooling_down",
    "locked",
    "missing",
    "needs_approval",
    "needs_login",
    "no_api",
    "not_enabled",
    "retrying",
    # Choosing and editing profiles
    "ambiguous",
    "bad_config",
    "changed",
    "exists",
    "needs_confirmation",
    "needs_consent",
    "needs_proxy",
    "not_revealed",
    "orphan",
    "unbound",
    "unknown_profile",
    "wrong_origin",
    # Logins
    "login_failed",
    "not_renewable",
    "rejected",
    "renewed",
    # The store and other files
    "damaged",
    "log_unavailable",
    "needs_passphrase",
    "newer_format",
    "no_memory",
    "no_passphrase",
    "not_locked",
    "not_saved",
    "unavailable",
    "unreadable",
    "unsafe_folder",
    "vault",
    "wrong_key",
    "wrong_passphrase",
    # The socket
    "bad_frame",
    "bad_request",
    "bad_version",
    "disconnected",
    "forbidden",
    "internal",
    "not_running",
    "timeout",
    "too_large",
    "unknown_op",
    "unreachable",
    # Grants and the proxy
    "api_error",
    "bad_grant",
    "budget_spent",
    "head_too_large",
    "overloaded",
    "port_taken",
    "rate_limited",
    "stalled",
    "stopping",
    "redirected",
    "unknown_grant",
    "unsupported",
    "usage_unavailable",
    # Starting the daemon
    "already_running",
    "no_socket",
    "no_supervisor",
    "old_daemon",
    "service_failed",
    # Commands
    "bad_input",
    "cancelled",
    "demo_failed",
    "failed",
    "sandbox",
    "shadowed",
]

State = Literal["ready"] | Code  # of a profile
