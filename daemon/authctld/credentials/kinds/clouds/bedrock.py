"""Amazon Bedrock, on botocore's credential chain or with an API key."""

import importlib
import os
import re
import shlex
import time
from datetime import timedelta
from types import SimpleNamespace
from typing import Any, ClassVar

import trio

from authctl.errors import AuthctlError
from authctld.api.dialects.bedrock import BedrockDialect, address
from authctld.base.network import Network
from authctld.config import fields
from authctld.credentials.kinds.clouds import cloud, vendor_network
from authctld.credentials.kinds.kind import Credential, Renewal

# Seconds that a bearer token lasts at most, and so how long an edit to ~/.aws can go unseen.
LEASE = 3600
_KEYS = {
    **cloud.KEYS,
    "region": cloud.label,
    "endpoint": fields.one_of("messages", "invoke"),
    "geography": cloud.label,
    "aws_profile": fields.text,
    "config_file": fields.secret_file,
    "credentials_file": fields.secret_file,
    "role_arn": fields.text,
    "identity_token_file": fields.secret_file,
}


def _options(**options: Any) -> dict[str, Any]:
    if ("role_arn" in options) != ("identity_token_file" in options):
        raise ValueError("needs role_arn and identity_token_file together")
    return options


class Bedrock(cloud.CloudKind):
    spec = cloud.spec(
        fields.Table(_KEYS, _options, required=("region",)),
        AWS_BEARER_TOKEN_BEDROCK="{token}",
        ANTHROPIC_BEDROCK_BASE_URL="{url}",
        ANTHROPIC_BEDROCK_MANTLE_BASE_URL="{url}/anthropic",
        AWS_ENDPOINT_URL_BEDROCK_RUNTIME="{url}",
    )
    name, vendor = "bedrock", "AWS"
    packages: ClassVar = {
        "botocore": "botocore",
        "aws_bedrock_token_generator": "aws-bedrock-token-generator",
    }
    key_fields = ("AccessKeyId", "SecretAccessKey")  # from `aws configure export-credentials`
    definite = re.compile(
        r"NoCredentials|PartialCredentials|ProfileNotFound|Config(Parse|NotFound)|InvalidConfig"
        r"|SSO|TokenRetrieval|Login|MissingDependency"
    )

    def defaults(self) -> tuple[str, str]:
        options = self.profile.options
        variables = options.get("env", {})
        name = variables.get("AWS_DEFAULT_PROFILE", variables.get("AWS_PROFILE"))
        name = options.get("aws_profile", name)
        sign_in = "aws sso login" + (f" --profile {shlex.quote(name)}" if name else "")
        return address(options.get("region", ""), native=self._endpoint != "invoke"), sign_in

    async def load(self) -> Credential | None:
        credential = await super().load()
        if credential and self._endpoint != "messages":
            # An API key needs no chain, but a stream from InvokeModel needs botocore's parser.
            await self._load_botocore()
        return credential

    async def renew(self, renewal: Renewal) -> Credential:
        await self._load_botocore()
        return await super().renew(renewal)

    async def _load_botocore(self) -> None:
        """Import what the proxy uses, so that its first call holds up no other."""
        await self.require("botocore")
        for module in ("botocore.eventstream", "botocore.auth", "botocore.credentials"):
            await trio.to_thread.run_sync(importlib.import_module, module)

    @staticmethod
    def fetch(asked: cloud.Question, network: Network) -> cloud.Answer:
        from aws_bedrock_token_generator import provide_token  # type: ignore[import-untyped]
        from botocore.credentials import Credentials

        if identity := asked.identity:
            pair = identity["AccessKeyId"], identity["SecretAccessKey"]
            found = Credentials(*pair, identity.get("SessionToken") or None)
        else:
            found = _from_chain(asked.options, network)
        frozen, now = found.get_frozen_credentials(), time.time()
        # botocore has no public way to tell when temporary keys end.
        ends = getattr(found, "_expiry_time", None)
        if (lease := min(int(ends.timestamp() - now), LEASE) if ends else LEASE) < 1:
            # After an error that it could recover from, botocore hands back the keys that it has.
            raise AuthctlError("retrying", "AWS gave only keys that have expired", asked.fix)
        provider = SimpleNamespace(load=lambda: frozen)
        token = provide_token(asked.options["region"], provider, timedelta(seconds=lease))
        return cloud.Answer(token, now + lease, aws_keys=frozen[:3])

    @property
    def _endpoint(self) -> str | None:
        chosen: str | None = self.profile.options.get("endpoint")
        if chosen or not self.profile.base_url:
            return chosen
        return "messages" if self.profile.base_url.endswith("/anthropic") else "invoke"

    def dialect(self, answer: cloud.Answer, **common: Any) -> BedrockDialect:
        region, given = self.profile.options["region"], self.profile.base_url
        return BedrockDialect(
            **common,
            region=region,
            geography=self.profile.options.get("geography"),
            endpoint=self._endpoint,
            native_url=given or address(region, native=True),
            invoke_url=(given or address(region, native=False)).removesuffix("/anthropic"),
        )


def _from_chain(options: dict[str, Any], network: Network) -> Any:
    from botocore.credentials import AssumeRoleWithWebIdentityProvider
    from botocore.exceptions import NoCredentialsError
    from botocore.session import Session

    # For the STS client that the chain may make. The broker does the retrying.
    os.environ.update(AWS_DEFAULT_REGION=options["region"], AWS_MAX_ATTEMPTS="1")
    if "token_url" in options:
        os.environ["AWS_ENDPOINT_URL_STS"] = options["token_url"]
    session = Session(profile=options.get("aws_profile"))
    vendor_network.route_aws(session, network)
    for key in options.keys() & {"config_file", "credentials_file"}:
        session.set_config_variable(key, options[key])
    if path := options.get("identity_token_file"):
        role = {"role_arn": options["role_arn"], "web_identity_token_file": path}
        return AssumeRoleWithWebIdentityProvider(
            lambda: {"profiles": {"role": role}},
            session.create_client,
            "role",
            disable_env_vars=True,
        ).load()
    if (found := session.get_credentials()) is None:
        raise NoCredentialsError
    return found
