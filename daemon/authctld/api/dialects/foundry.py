"""Microsoft Foundry: the plain API under /anthropic, with deployments for models."""

import re
from dataclasses import dataclass, replace

from authctld.api import paths
from authctld.api.dialect import Call
from authctld.api.dialects.common import COUNT_TOKENS, MESSAGES, CloudDialect, with_version

_LACKING = re.compile(r"/v1/(models|chat|messages/batches|organizations|user_profiles)(/.*)?")


def address(resource: str) -> str:
    return f"https://{resource}.services.ai.azure.com/anthropic"


@dataclass(frozen=True, kw_only=True)
class FoundryDialect(CloudDialect):
    name = "Foundry"
    own_api = paths.FOUNDRY

    def translate(self, call: Call, query: str) -> Call:
        if _LACKING.fullmatch(call.url) or not call.url.startswith("/v1/"):
            raise self.lacks(call)
        if call.url in (MESSAGES, COUNT_TOKENS):
            asked = self.asked(call)
            deployment = asked.chosen or asked.listed_id or asked.undated or asked.name
            body = call.body.edited({"model": deployment} if deployment != asked.name else {})
            call = replace(call, headers=with_version(call.headers, asked), body=body)
        return replace(call, url=self.url(self.base_url + call.url, query))

    def pass_through(self, call: Call, query: str) -> Call:
        path = call.url.removeprefix("/anthropic")
        return replace(call, url=self.url(self.base_url + path, query))
