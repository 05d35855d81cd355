"""What each path of the API, and of the clouds' own APIs, means for accounting."""

import re
from enum import Enum, auto
from urllib.parse import unquote

BEDROCK = re.compile(
    r"/model/[^/]+/(?:invoke|invoke-with-response-stream|converse|converse-stream|count-tokens)"
    r"|/anthropic/v1/messages(?:/count_tokens)?"
)
# Only Claude: the token is good for all of Google Cloud.
VERTEX = re.compile(
    r"(?:/v1)?/projects/[^/]+/locations/[^/]+"
    r"/publishers/anthropic/models/[^/]+:(?:rawPredict|streamRawPredict)"
)
FOUNDRY = re.compile(r"/anthropic/v1/.+")
BATCH_RESULTS = re.compile(r"/v1/messages/batches/([\w-]{1,200})/results", re.ASCII)

_BATCH_CANCEL = re.compile(r"/v1/messages/batches/[\w-]+/cancel")
# Admin calls, and what managed agents are set up with. Sessions, deployments and dreams are billed.
_SET_UP = re.compile(
    r"/v1/(?:organizations|compliance|skills|agents|environments|vaults|memory_stores|tunnels"
    r"|user_profiles)(?:/.*)?"
)
_CLOUD_MODEL = re.compile(r"/model/([^/]+)/|/models/([^/]+):")
_CLOUD_COUNTS = ("/count-tokens", "/count_tokens", "/count-tokens:rawPredict")
_CLOUD_MESSAGES = ("/invoke", "/invoke-with-response-stream", "/messages", "Predict")


class Endpoint(Enum):
    MESSAGE = auto()
    CHAT = auto()  # a message in OpenAI's format
    CLOUD_MESSAGE = auto()  # in a cloud's own API: metered, but its model and cost are not checked
    COUNT = auto()
    MODELS = auto()
    BATCH = auto()  # its cost is known only from its results
    BATCH_RESULTS = auto()
    PASSIVE = auto()  # runs no model: reading, deleting, files
    OTHER = auto()  # may run any model at any cost


ANSWERS = (Endpoint.MESSAGE, Endpoint.CHAT)
MESSAGES = (*ANSWERS, Endpoint.CLOUD_MESSAGE)
WITH_MODEL = (*ANSWERS, Endpoint.COUNT)
WITHIN_BUDGET = (*WITH_MODEL, Endpoint.MODELS)
_FREE = (Endpoint.COUNT, Endpoint.MODELS, Endpoint.PASSIVE, Endpoint.BATCH_RESULTS)
UNCHECKED = (Endpoint.CLOUD_MESSAGE, Endpoint.BATCH, Endpoint.OTHER)

_POSTS = {
    "/v1/messages": Endpoint.MESSAGE,
    "/v1/chat/completions": Endpoint.CHAT,
    "/v1/messages/count_tokens": Endpoint.COUNT,
    "/v1/messages/batches": Endpoint.BATCH,
    "/v1/files": Endpoint.PASSIVE,
}


def endpoint(method: str, path: str) -> Endpoint:
    """Only exact spellings are known, so that an odd one cannot slip past a check."""
    if method == "POST":
        return _POSTS.get(path) or _other_post(path)
    if method in ("GET", "HEAD") and f"{path}/".startswith("/v1/models/"):
        return Endpoint.MODELS
    if method == "GET" and BATCH_RESULTS.fullmatch(path):
        return Endpoint.BATCH_RESULTS
    return Endpoint.PASSIVE if method in ("GET", "HEAD", "DELETE") else Endpoint.OTHER


def is_free(kind: Endpoint, path: str) -> bool:
    """Say whether a call is known to cost nothing."""
    return kind in _FREE or (kind is Endpoint.OTHER and _SET_UP.fullmatch(path) is not None)


def cloud_model(path: str) -> str | None:
    """Return the model that a path in a cloud's own API names."""
    return unquote(found[1] or found[2]) if (found := _CLOUD_MODEL.search(path)) else None


def _other_post(path: str) -> Endpoint:
    if BEDROCK.fullmatch(path) or VERTEX.fullmatch(path):
        if path.endswith(_CLOUD_COUNTS):
            return Endpoint.PASSIVE
        if path.endswith(_CLOUD_MESSAGES):
            return Endpoint.CLOUD_MESSAGE
    return Endpoint.PASSIVE if _BATCH_CANCEL.fullmatch(path) else Endpoint.OTHER
