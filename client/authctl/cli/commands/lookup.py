"""The options and help of `headers` and `token`."""

from authctl.cli import print_headers, print_token
from authctl.cli.command import JSON, PROFILE, command

_HEADERS = """\
authctl headers | curl -H @- https://api.anthropic.com/v1/models
authctl headers -p work --json"""
_TOKEN = """\
authctl token -p work
"apiKeyHelper": "authctl token"    (in Claude Code's settings)"""

command("headers", _HEADERS, PROFILE, JSON)(lambda args: print_headers(args.profile, args.json))
command("token", _TOKEN, PROFILE)(lambda args: print_token(args.profile))
