"""Tell which calls belong to one account, and so must not fail over to another."""

import re
from collections.abc import Mapping

from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import JsonBody
from authctld.api.paths import Endpoint

# Files, batches, sessions and admin calls are about things that one account holds.
_STATELESS = (*paths.MESSAGES, Endpoint.COUNT, Endpoint.MODELS)
_HEADERS = (b"anthropic-workspace-id", b"anthropic-user-profile-id")
# A new thread counts too, since its next turn would be sent to the first account again.
_FIELDS = ("thread", "container", "billing_policy", "fallback_credit_token")
_FILE = re.compile(rb'"file_id"\s*:\s*"file[_-]')  # a quote inside a text would be escaped


def in_head(endpoint: Endpoint, fields: Mapping[bytes, bytes]) -> bool:
    """Say whether a request's path or headers tie it to an account."""
    return endpoint not in _STATELESS or not fields.keys().isdisjoint(_HEADERS)


def in_body(body: JsonBody) -> bool:
    """Say whether a message names a thread, a file, a container or a turn to resume."""
    try:
        resumed = body.get("resumption")
        if any(map(body.raw, _FIELDS)) or (isinstance(resumed, dict) and resumed.get("token")):
            return True
    except AuthctlError:
        return False  # no account will take it
    return any(map(_FILE.search, body.pieces))
