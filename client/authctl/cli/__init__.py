"""The `authctl` command.

Tools run `headers` and `token` for every request, so those two are here and load next to nothing.
"""

import gc
import io
import os
import sys

from authctl.errors import AuthctlError


def main() -> int:
    gc.disable()  # loading modules makes many objects and no garbage
    _fix_streams()
    try:
        if (code := _run_without_parser(sys.argv[1:])) is not None:
            sys.stdout.flush()
            os._exit(code)  # nothing is left to do, and unloading the modules would take 1 ms
        from authctl.cli.parser import run

        gc.freeze()  # or Python walks every module again as it exits
        gc.enable()
        code = run(sys.argv[1:])
        sys.stdout.flush()
        return code
    except AuthctlError as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        # Python now ends by the signal. Only then does a shell end a loop or reset its terminal.
        sys.excepthook = lambda *_: print(file=sys.stderr)
        raise
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # nothing left to flush
        return 1 if isinstance(error, BrokenPipeError) else _fail(_describe(error))


def print_headers(profile: str | None, as_json: bool) -> int:
    from authctl.lookup import lookup

    result = lookup(profile)
    if as_json:
        import json

        print(json.dumps(result))
    else:
        sys.stdout.write("".join(f"{name}: {value}\n" for name, value in result["headers"].items()))
    return 0


def print_token(profile: str | None) -> int:
    from authctl.common.messages.lookup import get_token
    from authctl.connection import call
    from authctl.lookup import selection

    print(call(get_token, **selection(profile))["token"])
    return 0


def _run_without_parser(words: list[str]) -> int | None:
    """The usual spellings. None leaves the rest to argparse, which is slow to load."""
    profile = None
    if len(words) >= 3 and words[-2] == "-p" and words[-1][:1].isalnum():
        words, profile = words[:-2], words[-1]
    if words == ["status", "--short"]:
        from authctl.cli.short_status import print_short

        return print_short(profile)
    if words == ["headers"]:
        return print_headers(profile, as_json=False)
    return print_token(profile) if words == ["token"] else None


def _fix_streams() -> None:
    # A closed one is None, and `print` would then send messages to stdout, among the data.
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the locale may not be UTF-8


def _describe(error: OSError) -> str:
    if error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, FileNotFoundError):  # only `getcwd` names no file
        return "this folder has been deleted. Change to another folder"
    return error.strerror or str(error)


def _fail(message: str) -> int:
    from authctl.cli.terminal import say

    say(f"authctl: {message}")
    return 1
