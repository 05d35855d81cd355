"""Sign the tool's commits and tags on the host, so that no key or agent has to be let in."""

import os
import re
import socket
import subprocess
import tempfile
from collections.abc import Mapping

from authctl.sandbox import nofollow, programs
from authctl.sandbox.network.threads import serve
from authctl.sandbox.policy import Plan, interpreter
from authctl.sandbox.view import OWN_FOLDER

_PROGRAMS = {"openpgp": "gpg", "x509": "gpgsm", "ssh": "ssh-keygen"}
_OBJECT = rb"(tree [0-9a-f]{40,64}\n(parent \w+\n)*author |object [0-9a-f]{40,64}\ntype )"
# Git in the sandbox takes this for gpg. It stores whatever signature comes back.
_CLIENT = f"""\
import os, socket, sys
if "-bsau" not in sys.argv:
    os.execvp("gpg", ["gpg", *sys.argv[1:]])
(host := socket.socket(socket.AF_UNIX)).connect("{OWN_FOLDER}/sign.sock")
host.sendall(sys.stdin.buffer.read())
host.shutdown(socket.SHUT_WR)
if not (answer := host.makefile().read()).startswith("-----BEGIN"):
    sys.exit(answer)
print(answer, end="")
print("\\n[GNUPG:] SIG_CREATED ", file=sys.stderr)
"""


def git_settings(given: Mapping[str, str]) -> dict[str, str]:
    """Return the settings that make git in the sandbox ask us, if the user signs at all."""
    ours = {"gpg.format": "openpgp", "gpg.openpgp.program": f"{OWN_FOLDER}/sign"}
    return ours if given.keys() & {"user.signingkey", "commit.gpgsign", "tag.gpgsign"} else {}


def start(plan: Plan) -> None:
    given = {each.key: each.value for each in plan.settings}
    if not git_settings(given):
        return
    with nofollow.opened(f"{plan.scratch}/own") as own:
        script = os.fsencode(f"#!{interpreter()} -IS\n{_CLIENT}")
        nofollow.put(own, "sign", nofollow.File(script, nofollow.PROGRAM))
        listener = socket.create_server(f"/proc/self/fd/{own}/sign.sock", family=socket.AF_UNIX)

    def answer(accepted: tuple[socket.socket, object]) -> None:
        with accepted[0] as tool, tool.makefile("rb") as asked:
            tool.sendall(_sign(asked.read(nofollow.MAX_BYTES), given, plan))

    serve(listener.accept, answer, 4)


def _sign(text: bytes, given: Mapping[str, str], plan: Plan) -> bytes:
    """Return the signature, or else what went wrong."""
    kind = given.get("gpg.format", "openpgp")
    name = given.get(f"gpg.{kind}.program") or (kind == "openpgp" and given.get("gpg.program"))
    program = programs.trusted(os.path.expanduser(name or _PROGRAMS.get(kind, "")), plan.view)
    if not re.match(_OBJECT, text) or not program:
        return b"authctl signs only commits and tags, with a program from outside the project"
    key = given.get("user.signingkey") or given.get("user.email", "")
    with tempfile.TemporaryDirectory(dir=plan.scratch) as folder:
        words = ["--status-fd=2", "-bsau", key]
        if kind == "ssh":
            is_literal = key.startswith(("key::", "ssh-"))
            for file, content in (("key", os.fsencode(key.removeprefix("key::"))), ("text", text)):
                with open(f"{folder}/{file}", "wb") as out:
                    out.write(content)
            words = ["-Y", "sign", "-n", "git", "-f"]
            words += [
                "key" if is_literal else os.path.join(plan.top, os.path.expanduser(key)),
                "text",
            ]
        done = subprocess.run([program, *words], input=text, capture_output=True, cwd=folder)
        with nofollow.opened(folder) as opened:
            signature = nofollow.get(opened, "text.sig")
    return done.stderr if done.returncode else signature.content if signature else done.stdout
