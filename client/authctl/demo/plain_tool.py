"""A tool like most: it reads a key and an address from its environment, once."""

import http.client
import json
import os
import sys
from pathlib import Path
from urllib.parse import urlsplit

import authctl


def main() -> None:
    key, address = os.environ["ANTHROPIC_API_KEY"], os.environ["ANTHROPIC_BASE_URL"]
    print(f"My key starts with {key[:14]}..., a grant that ends when I do.")
    api = http.client.HTTPConnection(urlsplit(address).netloc)
    headers = {"x-api-key": key, "anthropic-version": "2023-06-01"}
    headers["content-type"] = "application/json"
    for model in ("claude-haiku-4-5", "claude-sonnet-4-5"):
        body = {"model": model, "max_tokens": 64, "messages": [{"role": "user", "content": "Hi"}]}
        api.request("POST", "/v1/messages", json.dumps(body), headers)
        print(f"{model}: {json.load(api.getresponse())['content'][0]['text']}")


def snoop() -> None:
    """What a curious agent might try."""
    try:
        authctl.headers()
        print("Asking the daemon for the real token: it worked.")
    except authctl.AuthctlError:
        print("Asking the daemon for the real token: there is no daemon in here.")
    has_secret = "=" in Path(".env").read_text()
    print(f"Reading .env: {'it holds a secret' if has_secret else 'it is hidden'}.")


if __name__ == "__main__":
    (snoop if sys.argv[1:] == ["snoop"] else main)()
