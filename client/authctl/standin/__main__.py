"""Run the stand-in by hand: python -m authctl.standin [--port N]"""

import argparse
import contextlib
import threading

from authctl.standin import StandIn

KEY = "sk-ant-api03-fake-stand-in"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Serve a local stand-in for Anthropic's servers.")
    parser.add_argument("--port", type=int, default=0, metavar="N", help="default: a free one")
    with contextlib.suppress(KeyboardInterrupt), StandIn(port=parser.parse_args().port) as server:
        key = server.add_key(KEY)
        print(
            f"Stand-in:  {server.url}\nClient id: {server.client_id}\nAPI key:   {key}", flush=True
        )
        threading.Event().wait()
