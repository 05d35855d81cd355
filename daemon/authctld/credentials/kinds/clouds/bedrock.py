"""Amazon Bedrock, on botocore's credential chain or with an API key."""

import importlib
import re
import shlex
from datetime import timedelta
from typing import Any, ClassVar

import trio

from authctl.errors import AuthctlError
from authctld.api.dialects.bedrock import BedrockDialect, address
from authctld.base.network import Network
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.clouds import cloud, vendor_network
from authctld.credentials.kinds.kind import AwsKeys, Credential

# Seconds that a bearer token lasts at most, and so how long an edit to ~/.aws can go unseen.
LEASE = 3600


def _options(**options: Any) -> dict[str, Any]:
    if ("role_arn" in options) != ("identity_token_file" in options):
        raise ValueError("needs role_arn and identity_token_file together")
    return options


class Bedrock(cloud.CloudKind):
    spec = cloud.spec(
        fields.Table(
            {
                **cloud.KEYS,
                "region": cloud.label,
                "endpoint": fields.one_of("messages", "invoke"),
                "geography": cloud.label,
                "aws_profile": fields.text,
                "config_file": fields.secret_file,
                "credentials_file": fields.secret_file,
                "role_arn": fields.text,
                "identity_token_file": fields.secret_file,
            },
            _options,
            required=("region",),
        ),
        AWS_BEARER_TOKEN_BEDROCK="{token}",
        ANTHROPIC_BEDROCK_BASE_URL="{url}",
        ANTHROPIC_BEDROCK_MANTLE_BASE_URL="{url}/anthropic",
        AWS_ENDPOINT_URL_BEDROCK_RUNTIME="{url}",
    )
    vendor = "AWS"
    packages: ClassVar = {
        "botocore": "botocore",
        "aws_bedrock_token_generator": "aws-bedrock-token-generator",
    }
    definite = re.compile(
        r"NoCredentials|PartialCredentials|ProfileNotFound|Config(Parse|NotFound)|InvalidConfig"
        r"|SSO|TokenRetrieval|Login|MissingDependency"
    )

    @property
    def address(self) -> str:
        region = self.profile.options.get("region", "")
        return address(region, native=self._endpoint != "invoke")

    @property
    def sign_in(self) -> str:
        name = self.profile.options.get("aws_profile")
        return "aws sso login" + (f" --profile {shlex.quote(name)}" if name else "")

    async def load(self) -> Credential | None:
        credential = await super().load()
        if credential and self._endpoint != "messages":
            # An API key needs no chain, but a stream from InvokeModel needs botocore's parser.
            await self.require("botocore")
            await trio.to_thread.run_sync(importlib.import_module, "botocore.eventstream")
        return credential

    @classmethod
    def identity_in(cls, pasted: dict[str, Any]) -> dict[str, Any]:
        """As `aws configure export-credentials` prints it."""
        token = ["SessionToken"] if pasted.get("SessionToken") else []
        return cloud.text_fields(pasted, "AccessKeyId", "SecretAccessKey", *token)

    def with_key(self, key: Secret) -> Credential:
        return self._signed_with(key, None, None)

    def fetch(self, identity: dict[str, Any] | None, network: Network) -> Credential:
        from aws_bedrock_token_generator import provide_token  # type: ignore[import-untyped]
        from botocore.credentials import CredentialProvider, Credentials

        if identity:
            pair = identity["AccessKeyId"], identity["SecretAccessKey"]
            found = Credentials(*pair, identity.get("SessionToken"))
        else:
            found = self._from_chain(network)
        frozen = found.get_frozen_credentials()
        assert frozen.access_key and frozen.secret_key

        class Fixed(CredentialProvider):
            def load(self) -> Any:
                return frozen

        now = self.context.clock().wall
        # botocore has no public way to tell when temporary keys end.
        ends = getattr(found, "_expiry_time", None)
        lease = max(min(int(ends.timestamp() - now), LEASE), 1) if ends else LEASE
        token = provide_token(self.profile.options["region"], Fixed(), timedelta(seconds=lease))
        session_token = Secret(frozen.token) if frozen.token else None
        keys = AwsKeys(Secret(frozen.access_key), Secret(frozen.secret_key), session_token)
        return self._signed_with(Secret(token), keys, now + lease)

    def _from_chain(self, network: Network) -> Any:
        from botocore.config import Config
        from botocore.credentials import AssumeRoleWithWebIdentityProvider
        from botocore.exceptions import NoCredentialsError
        from botocore.session import Session

        options = self.profile.options
        region = options["region"]

        class Routed(Session):
            """Makes the STS and SSO clients that the chain needs."""

            def create_client(self, service_name: str, *args: Any, **given: Any) -> Any:
                given["region_name"] = given.get("region_name") or region
                if service_name == "sts" and "token_url" in options:
                    given["endpoint_url"] = options["token_url"]
                ours = Config(retries={"total_max_attempts": 1})  # the broker does the retrying
                given["config"] = given["config"].merge(ours) if given.get("config") else ours
                return super().create_client(service_name, *args, **given)

        # A new session each time, since an old one would hand back the keys that were refused.
        session = Routed(profile=options.get("aws_profile"))
        vendor_network.route_aws(session, network)
        for key in ("config_file", "credentials_file"):
            if path := self.file(key):
                session.set_config_variable(key, path)
        if path := self.file("identity_token_file"):
            role = {"role_arn": options["role_arn"], "web_identity_token_file": path}
            return AssumeRoleWithWebIdentityProvider(
                lambda: {"profiles": {"role": role}},
                session.create_client,
                "role",
                disable_env_vars=True,
            ).load()
        _never_prompt(session)
        if (found := session.get_credentials()) is None:
            raise NoCredentialsError
        return found

    @property
    def _endpoint(self) -> str | None:
        chosen: str | None = self.profile.options.get("endpoint")
        if chosen or not self.profile.base_url:
            return chosen
        return "messages" if self.profile.base_url.endswith("/anthropic") else "invoke"

    def _signed_with(
        self, token: Secret, keys: AwsKeys | None, expires: float | None
    ) -> Credential:
        region, given = self.profile.options["region"], self.profile.base_url
        return self.spoken_in(
            BedrockDialect,
            token,
            {"authorization": f"Bearer {token.reveal()}"},
            expires,
            keys,
            renews=keys is not None,
            region=region,
            geography=self.profile.options.get("geography"),
            endpoint=self._endpoint,
            native_url=given or address(region, native=True),
            invoke_url=(given or address(region, native=False)).removesuffix("/anthropic"),
        )


def _never_prompt(session: Any) -> None:
    """botocore would ask for an MFA code on the daemon's terminal."""

    def refuse(prompt: str) -> str:
        message = (
            "the AWS profile wants an MFA code; give it a credential_process that asks for one"
        )
        raise AuthctlError("needs_login", message)

    session.get_component("credential_provider").get_provider("assume-role")._prompter = refuse
