"""Claude Code's login on the stand-in, and the replies that a subscription gets."""

import json
import time

from authctl.standin import Reply
from harness import claude

UNIFIED = "anthropic-ratelimit-unified"


def note_account(home, user, folder="."):
    account = {"accountUuid": f"id-{user}", "emailAddress": f"{user}@example.com"}
    account |= {"organizationUuid": f"org-{user}", "organizationName": f"{user.title()} Ltd"}
    home.write(f"{folder}/.claude.json", json.dumps({"oauthAccount": account}))


def log_in_as(home, standin, user, lifetime=3600, *, noted=True, folder=None, **fields):
    """As `claude auth login` does. Without `noted`, as a script that swaps only the tokens."""
    if noted:
        note_account(home, user, folder or ".")
    document = claude.document(bundle := standin.issue(lifetime, prefix=claude.PREFIX))
    document["claudeAiOauth"] |= fields
    home.may_hold_secrets.add(file := home.path / (folder or ".claude") / ".credentials.json")
    home.write(file.with_name("next"), json.dumps(document)).replace(file)
    return bundle


def enable(home, standin, settings=""):
    top = 'allow_subscription = true\ndefault_profile = "claude-code"\n'
    home.write_config(f'{top}[profiles.claude-code]\nbase_url = "{standin.url}"\n{settings}')


def answer(user="ann", five_hour=0.1, seven_day=0.1, resets_in=3 * 3600):
    headers = {"anthropic-organization-id": f"org-{user}"}
    for name, used, seconds in (("5h", five_hour, resets_in), ("7d", seven_day, 4 * 86400)):
        headers[f"{UNIFIED}-{name}-utilization"] = str(used)
        headers[f"{UNIFIED}-{name}-reset"] = str(int(time.time() + seconds))
    usage = {"input_tokens": 1, "output_tokens": 1}
    return Reply(200, {"type": "message", "model": "claude-haiku-4-5", "usage": usage}, headers)


def too_many(code=None, **headers):
    error = {"type": "rate_limit_error", "message": "The API's own words"}
    error |= {"details": {"error_code": code}} if code else {}
    headers = {name.replace("_", "-"): str(value) for name, value in headers.items()}
    return Reply(429, {"type": "error", "error": error}, headers)


def limit_spent(seconds=9000):
    headers = {f"{UNIFIED}-status": "rejected", f"{UNIFIED}-representative-claim": "five_hour"}
    headers[f"{UNIFIED}-reset"] = int(time.time() + seconds)
    return too_many(retry_after=seconds, **headers)
