"""Google Vertex AI, on google-auth's application default credentials."""

import re
import shlex
from datetime import UTC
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
    """A name that matched no request would send that model to the wrong region in silence."""
    if not re.fullmatch(r"claude-[a-z0-9-]+", plain(text := fields.text(value))):
        raise ValueError("must be a model's name, such as claude-sonnet-4-5")
    return text


class Vertex(cloud.CloudKind):
    spec = cloud.spec(
        fields.Table(
            {
                **cloud.KEYS,
                "region": cloud.label,
                "model_regions": fields.Each(cloud.label, key=_model),
                "project_id": _project,
                "quota_project_id": _project,
                "credentials_file": fields.secret_file,
            },
            required=("region",),
        ),
        ANTHROPIC_VERTEX_BASE_URL="{url}/v1",
    )
    name, vendor = "vertex", "Google"
    packages: ClassVar = {"google.auth": "google-auth", "requests": "requests"}
    key_fields = ("type",)  # a service account's key, or any other that google-auth reads
    definite = re.compile(r"DefaultCredentials|Reauth|Malformed|InvalidValue")

    @property
    def address(self) -> str:
        return address(self.profile.options.get("region", "global"))

    @property
    def sign_in(self) -> str:
        folder = self.profile.options.get("env", {}).get("CLOUDSDK_CONFIG")
        prefix = f"CLOUDSDK_CONFIG={shlex.quote(folder)} " if folder else ""
        return f"{prefix}gcloud auth application-default login"

    def with_key(self, key: Secret) -> Credential:
        message = "Vertex takes no API key for Claude; give it a service account's JSON key file"
        raise AuthctlError("bad_input", message)

    @staticmethod
    def fetch(asked: cloud.Question, network: Network) -> dict[str, Any]:
        import google.auth
        from google.auth.transport.requests import Request

        library: Any = google.auth
        options, identity = asked.options, asked.identity or None
        if identity is None and (path := options.get("credentials_file")):
            identity = _read(path)
        with vendor_network.http_session(network) as session:
            request = Request(session)
            wanted = {"scopes": SCOPES, "quota_project_id": options.get("quota_project_id")}
            if identity is None:
                found, project = library.default(request=request, **wanted)
            else:
                found, project = library.load_credentials_from_dict(
                    identity, request=request, **wanted
                )
            if "token_url" in options and hasattr(found, "with_token_uri"):
                found = found.with_token_uri(options["token_url"])
            found.refresh(request)
        project = options.get("project_id") or project or found.quota_project_id
        if not _PROJECT.fullmatch(project or ""):
            message = "the Google credential names no project; set project_id in the profile"
            raise AuthctlError("missing", message)
        expires = found.expiry and found.expiry.replace(tzinfo=UTC).timestamp()
        quota = found.quota_project_id
        return {"token": found.token, "expires": expires, "project": project, "quota": quota}

    def issued(self, token: str, expires: float | None, **more: Any) -> Credential:
        options, auth = self.profile.options, {"authorization": f"Bearer {token}"}
        return self.spoken_in(
            VertexDialect,
            Secret(token),
            auth | ({"x-goog-user-project": more["quota"]} if more["quota"] else {}),
            expires,
            region=options["region"],
            project=more["project"],
            model_regions=options.get("model_regions", {}),
        )


def _read(path: str) -> dict[str, Any]:
    try:
        return files.parse_object(files.read_text(Path(path)) or "")
    except AuthctlError as error:
        raise AuthctlError("missing", f"credentials_file {path}: {error.message}") from None
