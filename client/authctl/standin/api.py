"""The Anthropic API's front door: credentials, common headers and routes."""

from dataclasses import replace

from authctl.standin import chat, messages, models
from authctl.standin.batches import Batches
from authctl.standin.bill import Bill
from authctl.standin.exchange import Reply, Request, api_error
from authctl.standin.issuer import OAUTH_BETA, Issuer
from authctl.standin.prompt import InvalidRequest

_CHAT = "/v1/chat/completions"
# They never change, so that equal requests get equal replies.
_RATE_LIMITS = {
    "anthropic-ratelimit-requests-limit": "4000",
    "anthropic-ratelimit-requests-remaining": "3000",
    "anthropic-ratelimit-requests-reset": "2099-01-01T00:00:00Z",
}


class Api:
    def __init__(self, issuer: Issuer) -> None:
        self.keys: set[str] = set()
        self.models = list(models.MODELS)
        self.bill = Bill()
        self.rate_limits = dict(_RATE_LIMITS)
        self._batches = Batches(self.bill)
        self._issuer = issuer

    def handle(self, request: Request) -> Reply:
        if problem := self._credential_problem(request):
            self._issuer.counts.add("api_401")
            reply = api_error(401, "authentication_error", problem)
        else:
            try:
                self._check_headers(request)
                reply = self._route(request)
            except InvalidRequest as error:
                reply = api_error(400, "invalid_request_error", str(error))
        headers = {**reply.headers, "request-id": f"req_{request.sha256[:24]}"}
        if reply.status == 200:
            self._issuer.counts.add("api_ok")
            headers |= self.rate_limits if request.route in ("/v1/messages", _CHAT) else {}
        return replace(reply, headers=headers)

    def _credential_problem(self, request: Request) -> str | None:
        """Each credential that is sent must be good, so a stray second one is noticed."""
        key, authorization = request.header("x-api-key"), request.header("authorization")
        if key is not None and key not in self.keys:
            return "invalid x-api-key"
        if authorization is None and request.route == _CHAT:
            return "this endpoint takes the key as a bearer token"
        if authorization is None:
            return "x-api-key header is required" if key is None else None
        scheme, _, token = authorization.partition(" ")
        if scheme.lower() != "bearer":
            return "the authorization scheme must be Bearer"
        if token in self.keys:
            return None
        if not self._issuer.accepts(token):
            return "the bearer token is invalid or has expired"
        if OAUTH_BETA not in request.betas:
            return f"an OAuth token needs anthropic-beta: {OAUTH_BETA}"
        return None

    def _check_headers(self, request: Request) -> None:
        if not request.header("anthropic-version") and request.route != _CHAT:
            raise InvalidRequest("anthropic-version: header is required")
        token = request.headers.get("authorization", "").partition(" ")[2]
        long_context = any(beta.startswith("context-1m") for beta in request.betas)
        if long_context and token and token not in self.keys:
            raise InvalidRequest("the context-1m beta is not available with an OAuth token")

    def _route(self, request: Request) -> Reply:
        match request.method, request.route.split("/")[1:]:
            case "GET", ["v1", "models"]:
                return models.page(self.models, request.query)
            case "GET", ["v1", "models", name]:
                return models.one(self.models, name)
            case _, ["v1", "messages", "batches", *rest]:
                return self._batches.handle(request, rest, self._issuer.url)
            case "POST", ["v1", "chat", "completions"]:
                return chat.create(request, self.bill)
            case "POST", ["v1", "messages"]:
                return messages.create(request, self.bill)
            case "POST", ["v1", "messages", "count_tokens"]:
                return messages.count_tokens(request)
            case "POST", ["v1", "files"]:  # the form is not parsed
                name = f"file_{request.sha256[:24]}"
                return Reply(200, {"type": "file", "id": name, "size_bytes": request.length})
        return api_error(404, "not_found_error", "the stand-in has no such endpoint")
