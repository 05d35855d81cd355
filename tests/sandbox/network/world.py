"""A made-up internet in a network namespace that has only loopback: a resolver and servers.

Run as a program, this is that world's one process. It appends what it sees to the file `seen`.
"""

import contextlib
import functools
import json
import os
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import dns.message
import dns.rcode
import dns.rrset
import trustme

PUBLIC = "192.88.99.1"  # it counts as public, and is assigned to nobody
PRIVATE, OWN = "10.77.1.1", "192.88.99.77"
NAMES = {
    **dict.fromkeys(("public.test", "other.test", "a.public.test"), PUBLIC),
    **dict.fromkeys(("db.corp", "index.corp", "git.corp", "proxy.corp"), PRIVATE),
    "machine.test": OWN,
    "rebound.test": "127.0.0.1",
}
_SET_UP = f"""
test "$(ip -o link | grep -c UP)" = 0
ip link set lo up
ip address add {OWN}/32 dev lo
ip route add local {PUBLIC} dev lo src {OWN}
ip route add local {PRIVATE} dev lo src {OWN}
echo nameserver 127.0.0.53 > resolv.conf
printf '127.0.0.1 localhost\\n{PRIVATE} listed.corp\\n' > hosts
mount --bind resolv.conf /etc/resolv.conf
mount --bind hosts /etc/hosts
"""
# Prints each URL that answers. A word such as HOST=URL sends another Host header.
TRY = """for each; do
    url=${each#*=}; host=${each%=*}; [ "$host" = "$each" ] && host=
    curl -sf -m 20 ${host:+-H "Host: $host"} -o /dev/null "$url/hello" && echo "$each"
done; true"""


class World:
    def __init__(self, home):
        """From now on, the home's commands run in the world. Its daemon stays outside."""
        self.folder = home.write("world/www/hello", "hello\n").parents[1]
        self.www, self.ca = self.folder / "www", self.folder / "ca.pem"
        as_user = ["--map-current-user", "--keep-caps"] if os.geteuid() else []
        command = ["unshare", "--net", "--mount", *as_user, sys.executable, "-P", __file__]
        process = home.spawn(*command, cwd=self.folder, stdout=subprocess.PIPE)
        assert process.stdout.readline() == b"ready\n"
        as_user = ["--user", "--preserve-credentials"] if os.geteuid() else []
        enter = ("nsenter", f"--target={process.pid}", "--net", "--mount", *as_user)
        home.become = (*enter, "env", "-C", str(home.path / "project"), *home.become)

    def seen(self):
        """Return the lines since the last call."""
        lines = (self.folder / "seen").read_text().splitlines()
        (self.folder / "seen").write_text("")
        return lines


class Runs:
    """`authctl run` in a project, in the world."""

    def __init__(self, home, project):
        self.home, self.project, self.world = home, project, World(home)
        (project / "ca.pem").write_bytes(self.world.ca.read_bytes())
        names = ("CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE")
        self.env = dict.fromkeys(names, str(self.world.ca))

    def run(self, flags, *command, **options):
        return self.home.run("run", *flags.split(), "--", *command, env=self.env, **options)

    def reached(self, flags, *urls):
        self.last = self.run(flags, "sh", "-c", TRY, "sh", *urls)
        return self.last.stdout.split()

    def log(self):
        lines = self.home.run("log", "--json", "--event", "network").stdout.splitlines()
        return {(row["action"], row["host"]) for row in map(json.loads, lines)}


def _note(line):
    with open("seen", "a") as file:
        file.write(f"{line}\n")


class _Resolver(socketserver.BaseRequestHandler):
    rebinding = iter([PUBLIC])  # and after that, the loopback

    def handle(self):
        packet, sock = self.request
        reply = dns.message.make_response(query := dns.message.from_wire(packet))
        name, kind = query.question[0].name, query.question[0].rdtype.name
        _note(f"dns {(text := name.to_text(omit_final_dot=True))}")
        records = {"A": NAMES.get(text), "SRV": "0 0 27017 a.public.test."}
        if text == "rebinding.test" and kind == "A":
            records["A"] = next(self.rebinding, "127.0.0.1")
        if text not in (*NAMES, "rebinding.test", "_db._tcp.public.test"):
            reply.set_rcode(dns.rcode.NXDOMAIN)
        elif records.get(kind):
            reply.answer.append(dns.rrset.from_text(name, 0, "IN", kind, records[kind]))
        sock.sendto(reply.to_wire(), self.client_address)


class _Web(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_request(self, *_):
        _note(f"http {self.headers['host']}{self.path}")

    def log_message(self, *_):
        pass


class _Proxy(_Web):
    """It wants the login ada:fake-proxy-password, and alone knows the name inner.test."""

    def do_CONNECT(self):
        self._carry(*self.path.split(":"), b"", b"HTTP/1.1 200 OK\r\n\r\n")

    def do_GET(self):
        url = urlsplit(self.path)
        request = f"GET {url.path} HTTP/1.0\r\nHost: {url.netloc}\r\nConnection: close\r\n\r\n"
        self._carry(url.hostname, url.port or 80, request.encode(), b"")

    def _carry(self, host, port, request, answer):
        if self.headers["proxy-authorization"] != "Basic YWRhOmZha2UtcHJveHktcGFzc3dvcmQ=":
            self.send_error(407)
            return
        _note(f"proxy {host}:{port}")
        self.close_connection = True
        with socket.create_connection((PUBLIC if host == "inner.test" else host, port)) as far:
            far.sendall(request)
            self.wfile.write(answer)
            threading.Thread(target=_copy, args=(self.connection, far), daemon=True).start()
            _copy(far, self.connection)


def _copy(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


class _Greeter(socketserver.StreamRequestHandler):
    """It speaks first, as SSH does, and answers only once the client has closed its side."""

    def handle(self):
        self.wfile.write(b"welcome\n")
        if (data := self.rfile.read()) == b"break":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
            os.close(self.connection.detach())
        else:
            _note(f"got {len(data)}")
            self.wfile.write(b"%d\n" % len(data))


def _main():
    subprocess.run(["sh", "-ec", _SET_UP], check=True)
    Path("seen").touch()
    ca, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert(*NAMES, "inner.test").configure_cert(context)
    ca.cert_pem.write_to_path("ca.pem")
    web = functools.partial(_Web, directory="www")
    socketserver.TCPServer.request_queue_size = 512
    socketserver.BaseServer.handle_error = lambda *_: None
    ThreadingHTTPServer.server_bind = socketserver.TCPServer.server_bind  # which looks up no name
    servers = [
        secure := ThreadingHTTPServer(("", 443), web),
        ThreadingHTTPServer(("", 80), web),
        ThreadingHTTPServer(("127.0.0.1", 5432), web),
        ThreadingHTTPServer(("", 3128), _Proxy),
        socketserver.ThreadingTCPServer(("", 22), _Greeter),
        socketserver.UDPServer(("127.0.0.53", 53), _Resolver),
    ]
    secure.socket = context.wrap_socket(secure.socket, True, do_handshake_on_connect=False)
    for server in servers:
        threading.Thread(target=server.serve_forever).start()
    print("ready", flush=True)


if __name__ == "__main__":
    _main()
