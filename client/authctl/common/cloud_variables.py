"""The cloud that environment variables select, as a profile's settings.

Which identity signs is left to the vendor's library. The profile only keeps the variables that
the library reads, and gives them to it at each renewal.
"""

import contextlib
import json
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from authctl.common.shell import CREDENTIAL_VARIABLES, GRANT_PREFIX, credential_variables
from authctl.errors import AuthctlError

_Variables = Mapping[str, str]
_UNSUPPORTED = re.compile(r"CLAUDE_CODE_USE_(ANTHROPIC_\w+|GATEWAY)")
_BY_MODEL = "VERTEX_REGION_CLAUDE_"
# By kind, the names that its library's credential chain reads. A test asks each library.
CHAIN_VARIABLES = {
    "bedrock": re.compile(
        r"AWS_((DEFAULT_)?PROFILE|ACCESS_KEY_ID|SECRET_ACCESS_KEY|(SESSION|SECURITY)_TOKEN"
        r"|(CONFIG|SHARED_CREDENTIALS|WEB_IDENTITY_TOKEN)_FILE|ENDPOINT_URL(_STS|_SSO\w*|_SIGNIN)?"
        r"|(CREDENTIAL|ROLE|CONTAINER|EC2_METADATA|IMDS|STS|LOGIN)_\w+)|BOTO_CONFIG"
    ),
    "vertex": re.compile(
        r"GOOGLE_(APPLICATION_CREDENTIALS|CLOUD_(QUOTA_)?PROJECT|EXTERNAL_ACCOUNT_\w+)"
        r"|GCLOUD_PROJECT|CLOUDSDK_(CONFIG|CORE_PROJECT|ACTIVE_CONFIG_NAME)"
        r"|GCE_METADATA_\w+|NO_GCE_CHECK|(GOOGLE_API|CLOUDSDK_CONTEXT_AWARE)_\w*CERTIFICATE\w*"
    ),
    "foundry": re.compile(
        r"AZURE_(TENANT_ID|CLIENT_\w+|USERNAME|PASSWORD|FEDERATED_TOKEN_FILE|TOKEN_CREDENTIALS"
        r"|(POD_IDENTITY|KUBERNETES|REGIONAL|IDENTITY)_\w+)|(AZURE|AZD)_CONFIG_DIR"
        r"|IDENTITY_(ENDPOINT|HEADER|SERVER_THUMBPRINT)|IMDS_ENDPOINT|MSI_(ENDPOINT|SECRET)"
    ),
}
METADATA_SWITCHES = ("AWS_EC2_METADATA_DISABLED", "NO_GCE_CHECK", "AZURE_TOKEN_CREDENTIALS")
_SECRET = re.compile(r"\w+_(KEY|TOKEN|SECRET|PASSWORD|HEADER)")
_PATH = re.compile(r"\w+_(FILE|DIR|DIRECTORY|PATH|CONFIG)|GOOGLE_APPLICATION_CREDENTIALS")


class Cloud(NamedTuple):
    kind: str
    settings: dict[str, Any]  # the profile's config keys; None for one that it must not have
    # An API key, or as JSON the chain's variables if one of them is a secret.
    secret: str | None

    def __repr__(self) -> str:
        return f"<{self.kind} variables>"


def cloud_in(environment: Mapping[str, str]) -> Cloud | None:
    """The cloud that a CLAUDE_CODE_USE_ switch selects, or else the SDK's own variables.

    Variables that point back at our proxy select none. Incomplete ones raise `bad_input`.
    """
    given = {name: value.strip() for name, value in environment.items() if value.strip()}
    for switch in given:
        if _UNSUPPORTED.fullmatch(switch) and _is_on(given, switch):
            message = f"{switch} sends calls to a service that authctl has no kind for"
            raise AuthctlError("bad_input", f"{message}; unset it to use a key beside it")
    chosen = {switch: switch for switch in _READERS if _is_on(given, switch)}
    if not chosen and not credential_variables(given) and "CLAUDE_CODE_OAUTH_TOKEN" not in given:
        chosen = {n: switch for n, switch in _IMPLIED.items() if n in given and switch not in given}
    if not chosen or any(given.get(name, "").startswith(GRANT_PREFIX) for name in _GRANT_HOLDERS):
        return None
    switch, *others = chosen.values()
    if any(_READERS[other] is not _READERS[switch] for other in others):
        raise AuthctlError("bad_input", f"{' and '.join(chosen)} are set; keep one cloud")
    if _is_on(given, skip := switch.replace("_USE_", "_SKIP_") + "_AUTH"):
        message = f"{skip} says that a gateway holds the credential, so there is none to take"
        raise AuthctlError("bad_input", message)
    cloud = _READERS[switch](given | dict.fromkeys(chosen.values(), "1"))
    if not cloud.secret:
        cloud = _with_chain(cloud, given)
    # What is left of an older import must not choose another identity or address.
    stale = (*_IDENTITY[cloud.kind], "env", "token_url") + ("stored_secret",) * (not cloud.secret)
    settings = {key: value or None for key, value in cloud.settings.items()}
    return cloud._replace(settings=dict.fromkeys(stale) | settings)


def _with_chain(cloud: Cloud, given: _Variables) -> Cloud:
    variables = {
        name: os.path.abspath(os.path.expanduser(value)) if _PATH.fullmatch(name) else value
        for name, value in given.items()
        if CHAIN_VARIABLES[cloud.kind].fullmatch(name)
    }
    if any(map(_SECRET.fullmatch, variables)):
        return cloud._replace(secret=json.dumps(variables))
    return cloud._replace(settings=cloud.settings | {"env": variables})


def _bedrock(given: _Variables) -> Cloud:
    region = given.get("AWS_REGION") or given.get("AWS_DEFAULT_REGION") or _aws_region(given)
    if not region:
        raise _lacking("Bedrock", "AWS_REGION")
    invoke, native = (_is_on(given, f"CLAUDE_CODE_USE_{name}") for name in ("BEDROCK", "MANTLE"))
    settings = {
        "region": region,
        # IAM permits the two endpoints separately, so keep to the one that is known to work.
        "endpoint": None if invoke and native else "invoke" if invoke else "messages",
        "base_url": given.get(f"ANTHROPIC_BEDROCK{'' if invoke else '_MANTLE'}_BASE_URL")
        or (given.get("AWS_ENDPOINT_URL_BEDROCK_RUNTIME") if invoke else None),
        "geography": given.get("ANTHROPIC_BEDROCK_REGION_PREFIX"),
    }
    if key := given.get("AWS_BEARER_TOKEN_BEDROCK"):
        return Cloud("bedrock", settings, key)
    if "AWS_ACCESS_KEY_ID" in given and "AWS_SECRET_ACCESS_KEY" not in given:
        raise _lacking("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
    if "AWS_ACCESS_KEY_ID" in given and "AWS_PROFILE" in given:
        message = (
            "AWS_PROFILE and AWS_ACCESS_KEY_ID are both set. Claude Code signs with the first, "
            "and Python's SDK with the second, so unset the one that you do not mean"
        )
        raise AuthctlError("bad_input", message)
    return Cloud("bedrock", settings, None)


def _vertex(given: _Variables) -> Cloud:
    if "CLOUD_ML_REGION" not in given:
        raise _lacking("Vertex", "CLOUD_ML_REGION")
    settings = {
        "region": given["CLOUD_ML_REGION"],
        "project_id": given.get("ANTHROPIC_VERTEX_PROJECT_ID"),
        "base_url": given.get("ANTHROPIC_VERTEX_BASE_URL"),
        "model_regions": {
            _model_of(name): region for name, region in given.items() if name.startswith(_BY_MODEL)
        },
    }
    return Cloud("vertex", settings, None)


def _model_of(variable: str) -> str:
    """VERTEX_REGION_CLAUDE_4_5_SONNET is for claude-sonnet-4-5."""
    parts = (
        variable.removeprefix(_BY_MODEL).removesuffix("_0").replace("_0_", "_").lower().split("_")
    )
    family, version = [p for p in parts if not p.isdigit()], [p for p in parts if p.isdigit()]
    return "-".join(["claude", *(version + family if version[:1] == ["3"] else family + version)])


def _foundry(given: _Variables) -> Cloud:
    settings = {
        "resource": given.get("ANTHROPIC_FOUNDRY_RESOURCE"),
        "base_url": given.get("ANTHROPIC_FOUNDRY_BASE_URL"),
    }
    if not any(settings.values()):
        raise _lacking("Foundry", "ANTHROPIC_FOUNDRY_RESOURCE or ANTHROPIC_FOUNDRY_BASE_URL")
    if key := given.get("ANTHROPIC_FOUNDRY_API_KEY"):
        return Cloud("foundry", settings, key)
    if "ANTHROPIC_FOUNDRY_AUTH_TOKEN" in given:  # the chain could be somebody else
        message = "ANTHROPIC_FOUNDRY_AUTH_TOKEN cannot be renewed; unset it to use Azure's sign-in"
        raise AuthctlError("bad_input", message)
    if authority := given.get("AZURE_AUTHORITY_HOST"):
        settings["token_url"] = authority if "://" in authority else f"https://{authority}"
    return Cloud("foundry", settings, None)


_READERS = {
    "CLAUDE_CODE_USE_BEDROCK": _bedrock,
    "CLAUDE_CODE_USE_MANTLE": _bedrock,
    "CLAUDE_CODE_USE_VERTEX": _vertex,
    "CLAUDE_CODE_USE_FOUNDRY": _foundry,
}
# The SDK's clients have no switch. These are of use for Claude or Bedrock only, unlike AWS_REGION.
_IMPLIED = {
    "AWS_BEARER_TOKEN_BEDROCK": "CLAUDE_CODE_USE_BEDROCK",
    "ANTHROPIC_VERTEX_PROJECT_ID": "CLAUDE_CODE_USE_VERTEX",
    "ANTHROPIC_FOUNDRY_API_KEY": "CLAUDE_CODE_USE_FOUNDRY",
}
_IDENTITY = {
    "bedrock": (
        "aws_profile",
        "config_file",
        "credentials_file",
        "role_arn",
        "identity_token_file",
    ),
    "vertex": ("credentials_file", "project_id", "quota_project_id"),
    "foundry": ("tenant_id", "client_id", "certificate_file", "identity_token_file"),
}
CLOUD_KINDS = tuple(_IDENTITY)
_GRANT_HOLDERS = (*CREDENTIAL_VARIABLES, "AWS_BEARER_TOKEN_BEDROCK", "ANTHROPIC_FOUNDRY_API_KEY")


def _is_on(given: _Variables, switch: str) -> bool:
    return given.get(switch, "").lower() in ("1", "true", "yes", "on")


def _aws_region(given: _Variables) -> str | None:
    """Ask botocore for the region of the AWS profile, if it is installed and can read one."""
    with contextlib.suppress(Exception):
        from botocore.configprovider import ConfigChainFactory
        from botocore.session import Session

        session: Any = Session()
        chains = ConfigChainFactory(session, dict(given))
        for key in ("profile", "config_file", "credentials_file", "region"):
            in_file, names, default, _ = session.SESSION_VARIABLES[key]
            chain = chains.create_config_chain(None, names, in_file, default)
            session.get_component("config_store").set_config_provider(key, chain)
        region: str | None = session.get_config_variable("region")
        return region
    return None


def _lacking(what: str, variable: str) -> AuthctlError:
    return AuthctlError("bad_input", f"{what} needs {variable}, which is not set")
