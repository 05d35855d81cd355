"""A vendor behind a bad gateway. It keeps its own bill, and shares no prices with the daemon."""

import itertools
import threading
from collections import Counter

from authctl.standin import Reply, StandIn
from harness.traffic import HAIKU, SSE, event, events, message

INPUT_TOKENS = 10
BILLED = ("whole", "slow", "504", "dropped late", "cut", "error event late", "billed refusal")
FREE = ("529", "dropped early", "error event", "free refusal")
_OVERLOADED = event("error", error={"type": "overloaded_error"})


class Vendor(StandIn):
    """Every answer uses all of `max_tokens`, so an estimate has no slack to hide a fault in."""

    def __init__(self):
        super().__init__()
        self.fate = lambda body: "whole"
        self.fates, self.billed = Counter(), Counter()  # dollars, by `metadata.user_id`
        self.in_doubt = Counter()  # not billed, but no client could know that
        self.go = threading.Event()  # clear it to hold each reply back
        self.go.set()
        self._numbers, self._billing = itertools.count(), threading.Lock()

    @property
    def dollars(self):
        return sum(self.billed.values())

    def _handle(self, request):
        if request.route != "/v1/messages":
            return super()._handle(request)
        body = request.json()
        with self._billing:
            fate = self.fate(body)
            output = 0 if "refusal" in fate else body["max_tokens"]
            if fate in (*BILLED, "dropped early"):
                sums = self.billed if fate in BILLED else self.in_doubt
                sums[body.get("metadata", {}).get("user_id")] += (INPUT_TOKENS + 5 * output) / 1e6
            self.fates[fate] += 1
            self.requests.append(request)
        return Reply(**self._reply(fate, body.get("stream"), output), wait=self.go)

    def _reply(self, fate, is_stream, output):
        whole = message(HAIKU, INPUT_TOKENS, output) | {"id": f"msg_{next(self._numbers)}"}
        stream = [event("message_start", message=whole | {"usage": _OPENING}), *events("Hi")[1:4]]
        stop = {"stop_reason": "end_turn"}
        if "refusal" in fate:
            details = {"category": "cyber" if fate == "free refusal" else "bio"}
            stream, stop = stream[:1], {"stop_reason": "refusal", "stop_details": details}
        stream.append(event("message_delta", delta=stop, usage={"output_tokens": output}))
        if fate in ("504", "529"):
            return {"status": int(fate), "headers": {"retry-after-ms": "1"}}
        if fate.startswith("dropped") or (fate == "cut" and not is_stream):
            return {"cut": True}
        if fate.startswith("error event"):
            return {"chunks": [*stream[: 3 * (fate in BILLED)], _OVERLOADED], "headers": SSE}
        if not is_stream:
            return {"body": whole | stop, "delay": 0.3 * (fate == "slow")}
        chunks = stream[:3] if fate == "cut" else [*stream, event("message_stop")]
        return {"chunks": chunks, "gap": 0.1 * (fate == "slow"), "cut": fate == "cut"}


_OPENING = {"input_tokens": INPUT_TOKENS, "output_tokens": 0}
