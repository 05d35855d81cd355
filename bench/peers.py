"""The programs that we are measured beside, and the upstream behind all proxies."""

import json
import os

from bench import frames, messages
from bench.lab import LOOPBACK, PRODUCT, TOOLS, dial, free_port, output_of
from bench.web import Endpoint

_TOKEN = "sk-fake-peer-0123456789abcdef0123456789abcdef"  # a peer's counterpart of a grant
_LIST_IDENTITIES = b"\0\0\0\1\x0b"
_ONE_IDENTITY = b"\x0c\0\0\0\1"

_NGINX = """
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
worker_rlimit_nofile 8192;
events { worker_connections 4096; }
http {
    access_log off;
    keepalive_requests 100000000;
    client_max_body_size 32m;
    client_body_buffer_size 32m;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    %s
}
"""

# A plain `return` would answer before the body has arrived. `mirror` reads it first; then
# `empty_gif` refuses the POST, and the reply is the page for that error.
_UPSTREAM = """
server {
    listen %(address)s backlog=4096 %(tls)s;
    default_type application/json;
    location ~ /v1/messages$ {
        if ($http_x_api_key != "%(key)s") { return 401; }
        mirror /nothing;
        empty_gif;
        error_page 405 = @reply;
    }
    location = /nothing { internal; return 204; }
    location @reply {
        add_header x-received $request_length;
        return 200 '%(reply)s';
    }
}
"""

_RELAY = """
upstream api { server %(upstream)s; keepalive 16; keepalive_requests 100000000; }
server {
    listen %(address)s;
    location / {
        if ($http_x_api_key != "%(token)s") { return 401; }
        proxy_pass %(scheme)s://api;
        %(tls)s
        proxy_http_version 1.1;
        proxy_set_header connection "";
        proxy_set_header x-api-key "%(key)s";
        proxy_buffering off;
        proxy_request_buffering off;
    }
}
"""

_BARE_TRIO = """
import sys, trio

async def echo(stream):
    async for data in stream:
        await stream.send_all(data)

trio.run(lambda: trio.serve_tcp(echo, int(sys.argv[1]), host=sys.argv[2]))
"""


def ssh_agent(lab):
    """An agent that holds one key."""
    folder = lab.folder()
    path, key = folder / "agent.sock", folder / "key"
    lab.serve(path, "ssh-agent", "-D", "-a", path)
    output_of("ssh-keygen", "-t", "ed25519", "-N", "", "-C", "bench", "-f", key)
    output_of("ssh-add", key, env=os.environ | {"SSH_AUTH_SOCK": str(path)})
    with dial(path) as sock:
        answer = frames.ask(sock, _LIST_IDENTITIES)
    assert answer[4:].startswith(_ONE_IDENTITY)
    return frames.Dialogue(path, _LIST_IDENTITIES, answer)


def bare_trio(lab):
    port = free_port()
    return lab.serve(port, PRODUCT / "python", "-c", _BARE_TRIO, port, LOOPBACK)


def certificate(lab):
    """A self-signed certificate for loopback. Its key is in the file `key` beside it."""
    path = lab.folder() / "certificate"
    output_of(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", "/CN=api", "-addext", f"subjectAltName=DNS:api,IP:{LOOPBACK}"),
        *("-keyout", path.with_name("key"), "-out", path),
    )
    return path


def upstream(lab, port=None, tls=None):
    """An API that takes only the real key, and answers as soon as it has the whole request."""
    lines = tls and f"ssl; ssl_certificate {tls}; ssl_certificate_key {tls.with_name('key')}"
    reply = json.dumps(messages.REPLY)
    port = _nginx(lab, port or free_port(), _UPSTREAM, reply=reply, tls=lines or "")
    return Endpoint(port, messages.KEY)


def nginx(lab, api, tls=None):
    values = {"upstream": f"{LOOPBACK}:{api.port}", "token": _TOKEN, "scheme": "http", "tls": ""}
    if tls:
        verify = f"proxy_ssl_verify on; proxy_ssl_trusted_certificate {tls};"
        values |= {"scheme": "https", "tls": verify}
    port = _nginx(lab, free_port(), _RELAY, **values)
    return Endpoint(port, _TOKEN)


def litellm(lab, api):
    port, config = free_port(), lab.folder() / "litellm.yaml"
    target = {
        "model": f"anthropic/{messages.MODEL}",
        "api_base": f"http://{LOOPBACK}:{api.port}",
        "api_key": messages.KEY,
    }
    models = [{"model_name": messages.MODEL, "litellm_params": target}]
    config.write_text(json.dumps({"model_list": models}))
    env = {
        "LITELLM_MASTER_KEY": _TOKEN,
        "LITELLM_LOCAL_MODEL_COST_MAP": "True",
        "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
        "LITELLM_MODE": "PRODUCTION",  # or it looks for a .env file
        "LITELLM_LOG": "ERROR",
    }
    options = ("--config", config, "--host", LOOPBACK, "--port", port, "--telemetry", "False")
    lab.serve(port, TOOLS / "litellm", *options, env=env)
    return Endpoint(port, _TOKEN)


def _nginx(lab, port, server, **values):
    config = lab.folder() / "nginx.conf"
    values |= {"address": f"{LOOPBACK}:{port}", "key": messages.KEY}
    config.write_text(_NGINX % (server % values))
    lab.serve(port, "nginx", "-p", config.parent, "-c", config, "-e", "stderr")
    return port
