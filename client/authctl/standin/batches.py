"""The Message Batches API. A batch has ended by the first time that anybody asks about it."""

import json

from authctl.standin import messages, prompt
from authctl.standin.bill import Bill
from authctl.standin.exchange import Json, Reply, Request, api_error

_PRICE_SHARE = 0.5


class Batches:
    def __init__(self, bill: Bill) -> None:
        self._bill = bill
        self._results: dict[str, list[Json]] = {}

    def handle(self, request: Request, path: list[str], base_url: str) -> Reply:
        """`path` is what follows /v1/messages/batches."""
        match request.method, path:
            case "POST", []:
                return Reply(200, self._describe(self._create(request), None))
            case "GET", [name] if name in self._results:
                return Reply(200, self._describe(name, base_url))
            case "GET", [name, "results"] if name in self._results:
                lines = (json.dumps(result).encode() + b"\n" for result in self._results[name])
                return Reply.stream(lines, headers={"content-type": "application/x-jsonl"})
        return api_error(404, "not_found_error", "the stand-in has no such batch")

    def _create(self, request: Request) -> str:
        entries = prompt.objects(prompt.json_object(request.body).get("requests"), "requests")
        if not entries or not all(isinstance(entry.get("custom_id"), str) for entry in entries):
            raise prompt.InvalidRequest("requests: at least one is required, with a custom_id")
        name = f"msgbatch_{request.sha256[:20]}{len(self._results):04}"
        self._results[name] = [
            {"custom_id": entry["custom_id"], "result": self._run(request, entry, f"{name}_{i}")}
            for i, entry in enumerate(entries)
        ]
        return name

    def _run(self, request: Request, entry: Json, tag: str) -> Json:
        try:
            message = messages.answer(body := prompt.checked(entry.get("params") or {}), tag)
        except prompt.InvalidRequest as error:
            refusal = api_error(400, "invalid_request_error", str(error))
            return {"type": "errored", "error": refusal.body}
        message["usage"]["service_tier"] = "batch"
        self._bill.add(request, body, message, _PRICE_SHARE)
        return {"type": "succeeded", "message": message}

    def _describe(self, name: str, base_url: str | None) -> Json:
        """Without `base_url`, as still in progress."""
        return {
            "id": name,
            "type": "message_batch",
            "processing_status": "ended" if base_url else "in_progress",
            "results_url": base_url and f"{base_url}/v1/messages/batches/{name}/results",
        }
