"""Google Vertex AI, on google-auth's application default credentials."""

import re
import shlex
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from authctl.errors import AuthctlError
from authctld.api.dialects.vertex import VertexDialect, address
from authctld.api.models import plain
from authctld.base import files
from authctld.base.network import Network
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.clouds import cloud, vendor_network
from authctld.credentials.kinds.kind import Credential

SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
_PROJECT = re.compile(r"[a-z0-9][a-z0-9.:-]{0,99}")


def _project(value: object) -> str:
    if not _PROJECT.fullmatch(text := fields.text(value)):
        raise ValueError("must be a project's id, such as my-project-123")
    return text


def _model(value: object) -> str:
    """Check a model's name. One that matched nothing would send that model to the wrong region."""
    if not re.fullmatch(r"claude-[a-z0-9-]+", plain(text := fields.text(value))):
        raise ValueError("must be a model's name, such as claude-sonnet-4-5")
    return text


_KEYS = {
    **cloud.KEYS,
    "region": cloud.label,
    "model_regions": fields.Each(cloud.label, key=_model),
    "project_id": _project,
    "quota_project_id": _project,
    "credentials_file": fields.secret_file,
}


class Vertex(cloud.CloudKind):
    spec = cloud.spec(
        fields.Table(_KEYS, required=("region",)), ANTHROPIC_VERTEX_BASE_URL="{url}/v1"
    )
    name, vendor = "vertex", "Google"
    packages: ClassVar = {"google.auth": "google-auth", "requests": "requests"}
    key_fields = ("type",)  # a service account's key, or any other that google-auth reads
    definite = re.compile(r"DefaultCredentials|Reauth|Malformed|InvalidValue")

    def defaults(self) -> tuple[str, str]:
        folder = self.profile.options.get("env", {}).get("CLOUDSDK_CONFIG")
        prefix = f"CLOUDSDK_CONFIG={shlex.quote(folder)} " if folder else ""
        usual = address(self.profile.options.get("region", "global"))
        return usual, f"{prefix}gcloud auth application-default login"

    def with_key(self, key: Secret) -> Credential:
        message = "Vertex takes no API key for Claude; give it a service account's JSON key file"
        raise AuthctlError("bad_input", message)

    @staticmethod
    def fetch(asked: cloud.Question, network: Network) -> cloud.Answer:
        import google.auth
        from google.auth.transport.requests import Request

        library: Any = google.auth
        options, identity = asked.options, asked.identity or None
        if identity is None and (path := options.get("credentials_file")):
            identity = _read(path)
        request = Request(vendor_network.http_session(network))
        load = partial(library.load_credentials_from_dict, identity)
        found, project = (library.default if identity is None else load)(
            request=request, scopes=SCOPES, quota_project_id=options.get("quota_project_id")
        )
        if "token_url" in options and hasattr(found, "with_token_uri"):
            found = found.with_token_uri(options["token_url"])
        found.refresh(request)
        project = options.get("project_id") or project or found.quota_project_id
        if not _PROJECT.fullmatch(project or ""):
            message = "the Google credential names no project; set project_id in the profile"
            raise AuthctlError("missing", message)
        expires = found.expiry and found.expiry.replace(tzinfo=UTC).timestamp()
        headers = {"x-goog-user-project": quota} if (quota := found.quota_project_id) else {}
        return cloud.Answer(found.token, expires, headers, project)

    def dialect(self, answer: cloud.Answer, **common: Any) -> VertexDialect:
        region, own = self.profile.options["region"], self.profile.options.get("model_regions", {})
        return VertexDialect(**common, region=region, project=answer.project, model_regions=own)


def _read(path: str) -> dict[str, Any]:
    try:
        return files.parse_object(files.read_text(Path(path)) or "")
    except AuthctlError as error:
        raise AuthctlError("missing", f"credentials_file {path}: {error.message}") from None
