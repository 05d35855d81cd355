"""Microsoft Foundry, on azure-identity's credential chain or with an API key."""

import os
import re
import shlex
from typing import Any, ClassVar

from authctl.errors import AuthctlError
from authctld.api.dialects.foundry import FoundryDialect, address
from authctld.base.network import Network
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.clouds import cloud, vendor_network
from authctld.credentials.kinds.kind import Credential

SCOPE = "https://ai.azure.com/.default"
_SWITCH = "AZURE_TOKEN_CREDENTIALS"
_KEYS = {
    **cloud.KEYS,
    "resource": cloud.label,
    "tenant_id": fields.text,
    "client_id": fields.text,
    "certificate_file": fields.secret_file,
    "identity_token_file": fields.secret_file,
}


def _options(**options: Any) -> dict[str, Any]:
    for key in ("certificate_file", "identity_token_file"):
        if key in options and not {"tenant_id", "client_id"} <= options.keys():
            raise ValueError(f"needs tenant_id and client_id with {key}")
    return options


class Foundry(cloud.CloudKind):
    spec = cloud.spec(
        fields.Table(_KEYS, _options),
        ANTHROPIC_FOUNDRY_API_KEY="{token}",
        ANTHROPIC_FOUNDRY_BASE_URL="{url}",
    )
    name, vendor = "foundry", "Azure"
    packages: ClassVar = {"azure.identity": "azure-identity"}
    key_fields = ("tenant", "appId", "password")  # from `az ad sp create-for-rbac`
    definite = re.compile(r"CredentialUnavailable")

    def defaults(self) -> tuple[str, str]:
        options = self.profile.options
        tenant, folder = options.get("tenant_id"), options.get("env", {}).get("AZURE_CONFIG_DIR")
        command = f"AZURE_CONFIG_DIR={shlex.quote(folder)} az login" if folder else "az login"
        command += f" --tenant {shlex.quote(tenant)}" if tenant else ""
        return address(options.get("resource", "RESOURCE")), command

    async def load(self) -> Credential | None:
        if not (self.profile.base_url or "resource" in self.profile.options):
            fix = f"authctl add {self.profile.name} --kind foundry --set resource=NAME"
            raise AuthctlError("bad_input", "Foundry needs a resource or a base_url", fix)
        return await super().load()

    def with_key(self, key: Secret) -> Credential:
        answer = cloud.Answer(key.reveal(), headers={"api-key": key.reveal()})
        return self._issued(answer, renews=False, scheme="key")

    def dialect(self, answer: cloud.Answer, **common: Any) -> FoundryDialect:
        return FoundryDialect(**common)

    @staticmethod
    def fetch(asked: cloud.Question, network: Network) -> cloud.Answer:
        import azure.identity as azure
        from azure.core.exceptions import ClientAuthenticationError
        from azure.core.pipeline.transport import RequestsTransport

        options, identity = asked.options, asked.identity
        tenant, client = options.get("tenant_id", ""), options.get("client_id", "")
        session = vendor_network.http_session(network)
        chain: Any
        transport = RequestsTransport(session=session, session_owner=False)
        shared: dict[str, Any] = {"transport": transport, "retry_total": 0}  # the broker retries
        if "token_url" in options:
            shared |= {"authority": options["token_url"], "disable_instance_discovery": True}
        if identity:
            principal = identity["tenant"], identity["appId"], identity["password"]
            chain, tenant = azure.ClientSecretCredential(*principal, **shared), ""
        elif path := options.get("certificate_file"):
            chain = azure.CertificateCredential(tenant, client, path, **shared)
        elif path := options.get("identity_token_file"):
            chain = azure.WorkloadIdentityCredential(
                tenant_id=tenant, client_id=client, token_file_path=path, **shared
            )
        else:
            shared |= {"managed_identity_client_id": client} if client else {}
            # The daemon's switch rules out metadata, but must not pass over imported variables.
            if asked.variables and _SWITCH not in asked.variables:
                is_off = os.environ.pop(_SWITCH, "") == "dev"
                shared["exclude_managed_identity_credential"] = is_off
            chain = azure.DefaultAzureCredential(process_timeout=options["timeout"], **shared)
        try:
            token = chain.get_token(SCOPE, tenant_id=tenant or None)
        except ClientAuthenticationError as error:
            # The chain reports having nothing to try just as it does a failure.
            if isinstance(chain, azure.DefaultAzureCredential):
                raise azure.CredentialUnavailableError(error.message) from None
            raise
        return cloud.Answer(token.token, token.expires_on)
