"""The table of kinds: the name in the config, and the class in this package."""

from authctld.credentials.kinds import command, env, federation, keys, oauth
from authctld.credentials.kinds.claude_code.kind import ClaudeCode
from authctld.credentials.kinds.clouds import bedrock, foundry, vertex
from authctld.credentials.kinds.kind import Kind

KINDS: dict[str, type[Kind]] = {
    "api_key": keys.ApiKey,
    "setup_token": keys.SetupToken,
    "oauth": oauth.OAuth,
    "claude_code": ClaudeCode,
    "command": command.Command,
    "federation": federation.Federation,
    "bedrock": bedrock.Bedrock,
    "vertex": vertex.Vertex,
    "foundry": foundry.Foundry,
    "env": env.Env,
}
CONFIG_KEYS = {name: kind.spec.keys for name, kind in KINDS.items()}
