"""The table of kinds: the name in the config, and the class in this package."""

import pkgutil

from authctld.credentials.kinds.kind import Kind

_CLASSES = {
    "api_key": "api_key:ApiKey",
    "setup_token": "setup_token:SetupToken",
    "oauth": "oauth:OAuth",
    "claude_code": "claude_code.kind:ClaudeCode",
    "command": "command:Command",
    "federation": "federation:Federation",
    "bedrock": "clouds.bedrock:Bedrock",
    "vertex": "clouds.vertex:Vertex",
    "foundry": "clouds.foundry:Foundry",
    "env": "env:Env",
}

KINDS: dict[str, type[Kind]] = {
    name: pkgutil.resolve_name(f"authctld.credentials.kinds.{place}")
    for name, place in _CLASSES.items()
}
CONFIG_KEYS = {name: kind.spec.keys for name, kind in KINDS.items()}
