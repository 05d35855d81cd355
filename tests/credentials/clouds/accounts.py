"""A user's accounts at the clouds of a `Sky`, and tools that reach them through the proxy."""

import functools
import json

import anthropic
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from credentials.clouds.sky import PROJECT

REGIONS = {"bedrock": "eu-west-1", "vertex": "us-east5"}
PATHS = {"bedrock": "", "vertex": "/v1", "foundry": "/anthropic"}
HELLO = {
    "model": "claude-haiku-4-5",
    "max_tokens": 100,
    "messages": [{"role": "user", "content": "héllo ☃"}],
}


@functools.cache
def rsa_key():
    return rsa.generate_private_key(65537, 2048)


def rsa_pem():
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return rsa_key().private_bytes(*form, serialization.NoEncryption()).decode()


def service_account(sky):
    return {
        "type": "service_account",
        "project_id": PROJECT,
        "private_key_id": "fake-key-id",
        "private_key": rsa_pem(),
        "client_email": "robot@example.com",
        "token_uri": f"{sky.url}/token",
    }


def aws_file(keys, section="default"):
    return (
        f"[{section}]\naws_access_key_id = {keys['AccessKeyId']}\n"
        f"aws_secret_access_key = {keys['SecretAccessKey']}\n"
    )


def trust(home, sky):
    home.configure("network", "ca_file", str(home.write("ca.pem", sky.ca_pem)))


def add(home, sky, name, kind, secret=None, **settings):
    settings = {"base_url": sky.url + PATHS[kind], "region": REGIONS.get(kind), **settings}
    secret = json.dumps(secret) if isinstance(secret, dict) else secret
    home.call("profile.add", name=name, kind=kind, secret=secret, settings=settings, replace=True)


def add_all(home, sky):
    """A profile with a stored secret for each endpoint. Returns the AWS keys."""
    keys = sky.aws_keys(temporary=True)
    add(home, sky, "invoke", "bedrock", keys)
    add(home, sky, "mantle", "bedrock", keys, base_url=f"{sky.url}/anthropic")
    add(home, sky, "vertex", "vertex", service_account(sky))
    add(home, sky, "foundry", "foundry", sky.token())
    return keys


def grant(home, profile, **terms):
    """The proxy's address, and a token for it."""
    made = home.call("grant.create", name=f"{profile}-tool", profile=profile, **terms)
    return f"http://127.0.0.1:{made['port']}", made["token"]


def plain_client(home, profile, **terms):
    url, token = grant(home, profile, **terms)
    return anthropic.Anthropic(base_url=url, api_key=token, max_retries=0)


def usage(home, profile):
    report = home.call("usage.report", by=["model"], days=2, profile=profile)
    return [dict(zip(report["columns"], row, strict=True)) for row in report["rows"]]
