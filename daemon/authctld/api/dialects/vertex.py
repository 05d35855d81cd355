"""Google Vertex AI: the model goes in the path and the version in the body."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import quote

from authctl.errors import AuthctlError
from authctld.api import paths
from authctld.api.body import REMOVE
from authctld.api.dialect import Call, without
from authctld.api.dialects.common import COUNT_TOKENS, CloudDialect, as_json, version_field


def address(region: str) -> str:
    if region in ("us", "eu"):
        return f"https://aiplatform.{region}.rep.googleapis.com/v1"
    return f"https://{'' if region == 'global' else f'{region}-'}aiplatform.googleapis.com/v1"


@dataclass(frozen=True, kw_only=True)
class VertexDialect(CloudDialect):
    name = "Vertex"
    own_api = paths.VERTEX

    region: str
    project: str
    model_regions: Mapping[str, str] = field(default_factory=dict)

    def translate(self, call: Call, query: str) -> Call:
        asked = self.asked(call)
        dated = f"{asked.undated}@{asked.date}" if asked.undated and asked.date else asked.name
        model = asked.chosen or asked.listed_id or dated
        changes = version_field(call, asked, "vertex-2023-10-16")
        if call.url == COUNT_TOKENS:
            action, changes["model"] = "count-tokens:rawPredict", model
        else:
            method = "streamRawPredict" if call.body.raw("stream") else "rawPredict"
            action, changes["model"] = f"{quote(model, safe='@')}:{method}", REMOVE
        regions = {call.models.plain(name): place for name, place in self.model_regions.items()}
        region = regions.get(call.models.plain(asked.name), self.region)
        path = f"/projects/{self.project}/locations/{region}/publishers/anthropic/models/{action}"
        headers = as_json(without(call.headers, b"anthropic-version"))
        url = self._address(region) + path
        return replace(call, url=url, headers=headers, body=call.body.edited(changes))

    def pass_through(self, call: Call, query: str) -> Call:
        path = call.url.removeprefix("/v1")
        if not path.startswith(f"/projects/{self.project}/"):
            message = f"this profile is for the project {self.project}, and the path names another"
            raise AuthctlError("forbidden", message)
        region = path.split("/")[4]
        host = self._address(region) if region in self.model_regions.values() else self.base_url
        return replace(call, url=self.url(host + path, query))

    def _address(self, region: str) -> str:
        """A `base_url` of the user's own serves every region."""
        return address(region) if self.base_url == address(self.region) else self.base_url
