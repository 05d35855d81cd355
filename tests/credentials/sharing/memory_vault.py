"""KV version 2 in memory, as far as authctl uses it. `make fleet` checks against the real one."""

import copy
from datetime import UTC, datetime
from email.utils import formatdate


class MemoryVault:
    def __init__(self, clock):
        self.clock = clock
        self.entries = {}  # by path: version, data, when
        self.keeps_versions = self.expires = False  # as a mount's own settings can make it
        self.old = {}  # by path and version: what is not destroyed yet
        self.forbidden = set()  # "DELETE" and "destroy", which an earlier policy lacked
        self.token = {"ttl": 0, "creation_ttl": 0}
        self.races_lost = 0

    def answer(self, method, target, content):
        """The status, the headers and the JSON body."""
        status, body = self._answer(method, target, content)
        return status, {"date": formatdate(self.clock(), usegmt=True)}, body

    def put(self, path, data):
        if self.keeps_versions and path in self.entries:
            self.old.setdefault(path, {})[self.entries[path][0]] = self.entries[path][1]
        self.entries[path] = self.entries.get(path, [0])[0] + 1, copy.deepcopy(data), self.clock()

    def data(self, path):
        return copy.deepcopy(self.entries[path][1])

    def _answer(self, method, target, content):
        if target.endswith("renew-self"):
            return 400, {"errors": ["lease is not renewable"]}
        if target.endswith("lookup-self"):
            return 200, {"data": self.token}
        area, _, path = target.removeprefix("/v1/secret/").partition("/team/")
        version, data, when = self.entries.get(path, (0, None, 0))
        if path.endswith("?list=true"):
            folder = path.replace("?list=true", "/")
            keys = [each.removeprefix(folder) for each in self.entries if each.startswith(folder)]
            return (200, {"data": {"keys": keys}}) if keys else (404, {"errors": []})
        if self.forbidden & {method, area}:
            return 403, {"errors": ["permission denied"]}
        if method == "DELETE":
            self.entries.pop(path, None)
            return 200, {}
        if area == "destroy":
            for number in content["versions"]:
                del self.old[path][number]
            return 200, {}
        if area == "metadata":
            versions = {str(n): {"destroyed": False} for n in (*self.old.get(path, ()), version)}
            return 200, {"data": {"current_version": version, "versions": versions}}
        if method == "POST":
            if content["options"]["cas"] != version:
                self.races_lost += 1
                return 400, {
                    "errors": ["check-and-set parameter did not match the current version"]
                }
            self.put(path, content["data"])
            return 200, {"data": {"version": version + 1}}
        if not version:
            return 404, {"errors": []}
        about = {"version": version, "created_time": datetime.fromtimestamp(when, UTC).isoformat()}
        about["deletion_time"] = "2099-01-01T00:00:00Z" if self.expires else ""
        return 200, {"data": {"data": data, "metadata": about}}
