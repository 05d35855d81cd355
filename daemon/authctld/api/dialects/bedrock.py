"""Amazon Bedrock: its native Messages endpoint, and InvokeModel."""

import base64
import re
from dataclasses import dataclass, replace
from urllib.parse import quote

from msgspec.json import encode

from authctl.common import api
from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import REMOVE, Encoded, JsonBody, json_object
from authctld.api.dialect import Call, Headers, Translation, header, without
from authctld.api.dialects import common, event_stream
from authctld.api.dialects.common import COUNT_TOKENS, Asked, as_json, version_field, with_version

_USER_PROFILE = b"anthropic-user-profile-id"
# AWS answers these with 403, which elsewhere means that a new credential would not help.
_STALE = (b"ExpiredToken", b"UnrecognizedClient", b"InvalidClientTokenId", b"InvalidSignature")
_NATIVE_ID = re.compile(r"(?:anthropic\.)?claude-[a-z0-9-]+(?<!-v1)")
_PREFIXED = re.compile(r"arn:|[a-z-]+\.anthropic\.")
# By the start of a region's name, the prefixes that keep requests near it, the nearest first.
_NEARBY = {
    "us-gov-": ("us-gov",),
    "us-": ("us",),
    "eu-": ("eu",),
    **dict.fromkeys(("ap-northeast-1", "ap-northeast-3"), ("jp", "apac")),
    **dict.fromkeys(("ap-southeast-2", "ap-southeast-4", "ap-southeast-6"), ("au", "apac")),
    "ap-": ("apac",),
    "": ("global",),
}


def address(region: str, *, native: bool) -> str:
    if native:
        return f"https://bedrock-mantle.{region}.api.aws/anthropic"
    return f"https://bedrock-runtime.{region}.amazonaws.com"


@dataclass(frozen=True, kw_only=True)
class BedrockDialect(common.CloudDialect):
    name = "Bedrock"
    own_api = paths.BEDROCK

    region: str
    geography: str | None  # None: by the region and the model
    endpoint: str | None  # "messages" or "invoke"; None: by the model
    native_url: str
    invoke_url: str

    def translate(self, call: Call, query: str) -> Call:
        asked = self.asked(call)
        if (self.endpoint or _usual_endpoint(call, asked)) == "invoke":
            return self._invoke(call, asked)
        model = asked.chosen or (f"anthropic.{asked.undated}" if asked.undated else asked.name)
        headers = as_json(without(with_version(call.headers, asked), _USER_PROFILE))
        body = call.body.edited({"model": model, **_user_profile_field(call)})
        url = self.url(self.native_url + call.url, query)
        scope = self._native_service, self.region
        return replace(call, url=url, headers=headers, body=body, aws_scope=scope)

    def pass_through(self, call: Call, query: str) -> Call:
        if call.url.startswith("/model/"):
            url, service = self.invoke_url + call.url, "bedrock"
        else:
            url = self.native_url + call.url.removeprefix("/anthropic")
            service = self._native_service
        return replace(call, url=self.url(url, query), aws_scope=(service, self.region))

    def reply(self, call: Call, status: int, headers: Headers) -> Translation | None:
        path = call.url.partition("?")[0]
        if status != 200 or self.is_own_api(path):
            return super().reply(call, status, headers)
        if path == COUNT_TOKENS:
            return common.Whole(common.plain_headers(headers, b"application/json"), _count)
        return event_stream.translation(headers)

    def meaning(self, status: int, headers: Headers) -> tuple[int, Headers]:
        if header(headers, b"x-amzn-errortype").startswith(_STALE):
            return 401, headers
        return super().meaning(status, headers)

    @property
    def _native_service(self) -> str:
        """InvokeModel's host serves the Messages API too, under its own name for signing."""
        return "bedrock" if "bedrock-runtime" in self.native_url else "bedrock-mantle"

    def _invoke(self, call: Call, asked: Asked) -> Call:
        changes = {"model": REMOVE, "stream": REMOVE, **_betas_field(call)}
        changes |= version_field(call, asked, "bedrock-2023-05-31")
        if call.url == COUNT_TOKENS:  # by the bare model, not by an inference profile
            action, body = "count-tokens", _as_count(call.body, changes)
            model = asked.chosen or _bare_id(asked)
        else:
            action = "invoke-with-response-stream" if call.body.raw("stream") else "invoke"
            body = call.body.edited(changes | _user_profile_field(call))
            model = asked.chosen or self._prefix(asked) + _bare_id(asked)
        moved = (b"anthropic-version", b"anthropic-beta", _USER_PROFILE, b"accept")
        # InvokeModel takes `accept` for the type of the model's output, even in a stream.
        headers = [*as_json(without(call.headers, *moved)), (b"accept", b"application/json")]
        url = f"{self.invoke_url}/model/{quote(model, safe=':')}/{action}"
        scope = "bedrock", self.region
        return replace(call, url=url, headers=headers, body=body, aws_scope=scope)

    def _prefix(self, asked: Asked) -> str:
        """That of the inference profile. Only the user may send a region's requests abroad."""
        if not asked.undated or _PREFIXED.match(asked.listed_id or ""):
            return ""
        if self.geography:
            return f"{self.geography}."
        nearby = next(names for start, names in _NEARBY.items() if self.region.startswith(start))
        if found := [name for name in nearby if name in asked.facts.prefixes]:
            return f"{found[0]}."
        raise AuthctlError(
            "bad_request",
            f"Bedrock has no inference profile of {asked.undated} that is local to {self.region}. "
            "Choose where requests may go: in the config, set the profile's geography to one of "
            + ", ".join(asked.facts.prefixes),
        )


def _usual_endpoint(call: Call, asked: Asked) -> str:
    """The Messages endpoint takes no ARN, inference profile or versioned id."""
    name = asked.chosen or asked.name
    if not (asked.chosen is None and asked.undated) and not _NATIVE_ID.fullmatch(name):
        return "invoke"
    return call.models.on_cloud("bedrock", name).endpoint


def _bare_id(asked: Asked) -> str:
    if not asked.undated:
        return asked.name
    ending = f"-{asked.date}-v1:0" if asked.date else ""
    return asked.listed_id or f"anthropic.{asked.undated}{ending}"


def _betas_field(call: Call) -> dict[str, object]:
    flags = api.merge_betas(header(call.headers, b"anthropic-beta").decode("latin-1"))
    if not flags or not isinstance(known := call.body.get("anthropic_beta") or [], list):
        return {}
    return {"anthropic_beta": known + [flag for flag in flags.split(",") if flag not in known]}


def _user_profile_field(call: Call) -> dict[str, object]:
    user = header(call.headers, _USER_PROFILE)
    if not user or "user_profile_id" in call.body.fields:
        return {}
    return {"user_profile_id": user.decode("latin-1")}


def _as_count(body: JsonBody, changes: dict[str, object]) -> JsonBody:
    """CountTokens wants a whole valid request, and so a `max_tokens` above the thinking budget."""
    if "max_tokens" not in body.fields:
        thinking = body.get("thinking")
        budget = thinking.get("budget_tokens") if isinstance(thinking, dict) else None
        changes = {"max_tokens": max(1024, budget + 1 if isinstance(budget, int) else 0), **changes}
    inner = base64.b64encode(b"".join(body.edited(changes).pieces))
    wrapped = Encoded([b'{"invokeModel":{"body":"', inner, b'"}}'])
    return JsonBody(b"{}").edited({"input": wrapped})


def _count(body: bytes) -> bytes:
    reply = json_object(body)
    return encode({"input_tokens": reply["inputTokens"]}) if "inputTokens" in reply else body
