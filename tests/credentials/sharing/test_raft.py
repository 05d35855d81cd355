"""Ten daemons on a three-node cluster that keeps losing its leader. `make raft` runs it."""

import contextlib
import random
import threading
import time
from collections import Counter

import httpx
import pytest

from authctl.errors import AuthctlError
from credentials.sharing.real import Machine, Server, Wire, free_port
from harness.home import wait_for

pytestmark = pytest.mark.peer
PATH, DAEMONS, ROTATIONS, KILL_EVERY = "authctl/raft", 10, 100, 20
NODE = """
disable_mlock = true
api_addr = "http://127.0.0.1:{port}"
cluster_addr = "https://127.0.0.1:{peer}"
listener "tcp" {{
  address = "127.0.0.1:{port}"
  cluster_address = "127.0.0.1:{peer}"
  tls_disable = true
}}
storage "raft" {{
  path = "{folder}"
  node_id = "{port}"
  performance_multiplier = 1
}}
"""


class Cluster:
    def __init__(self, stack, folder):
        self.nodes = []
        for number in range(3):
            (data := folder / str(number)).mkdir()
            port, config = free_port(), folder / f"{number}.hcl"
            config.write_text(NODE.format(port=port, peer=free_port(), folder=data))
            self.nodes.append(Server(port, f"-config={config}"))
            stack.callback(self.nodes[-1].kill)
        first = self.nodes[0]
        wait_for(lambda: all(node.health() for node in self.nodes), 180)
        made = first.do("sys/init", secret_shares=1, secret_threshold=1)
        self._key = made["keys"][0]
        for node in self.nodes:
            node.headers["x-vault-token"] = made["root_token"]
            if node is not first:
                node.do("sys/storage/raft/join", leader_api_addr=first.url)
            self.unseal(node)
        first.do("sys/mounts/secret", type="kv", options={"version": "2"})
        wait_for(lambda: first.get("secret/config").status_code == 200)

    def unseal(self, node):
        wait_for(node.health, 180)
        node.do("sys/unseal", key=self._key)
        wait_for(lambda: node.health() in (200, 429), 180)

    def leader(self):
        return wait_for(lambda: next((n for n in self.nodes if n.health() == 200), None), 120)

    def has_three_voters(self):
        with contextlib.suppress(httpx.HTTPError, KeyError):
            config = self.leader().get("sys/storage/raft/configuration").json()["data"]["config"]
            return sum(server["voter"] for server in config["servers"]) == 3


def test_no_token_is_spent_twice_and_no_valid_one_is_refused(standin, tmp_path):
    chance, counts, failures, done = random.Random(1), Counter(), [], threading.Event()

    def look_up(machines):
        while not done.wait(0.01):
            try:
                token = chance.choice(machines).token("sso")["token"]
                assert standin.issuer.accepts(token)
                counts["look-ups"] += 1
            except Exception as error:
                failures.append(error)

    def refresh(machine):
        try:
            machine.call("profile.refresh", profile="sso")
        except AuthctlError as error:
            counts[f"refreshes put off ({error.code})"] += 1

    def replace_leader(cluster):
        leader = cluster.leader()
        time.sleep(chance.uniform(0, 0.2))
        leader.kill()
        counts["leaders killed"] += 1
        time.sleep(3)
        leader.start()
        cluster.unseal(leader)

    def started(target, *arguments):
        (thread := threading.Thread(target=target, args=arguments)).start()
        return thread

    with contextlib.ExitStack() as stack:
        cluster = Cluster(stack, tmp_path)
        token = cluster.leader().token(PATH)
        wires = [Wire(stack, cluster.nodes) for _ in range(DAEMONS)]
        machines = [Machine(stack, w.url, PATH, token, f"m{n}") for n, w in enumerate(wires)]
        wait_for(cluster.has_three_voters, 180)
        machines[0].add_login(standin)
        machines[0].call("fleet.share", name="sso")
        for machine in machines[1:]:
            machine.join("sso")
        stack.callback(started(look_up, machines).join)
        stack.callback(done.set)
        killer, next_kill = None, KILL_EVERY // 2
        while standin.counts["refreshes"] < ROTATIONS:
            assert not standin.counts["reused"] and not failures
            if standin.counts["refreshes"] >= next_kill:
                if killer:
                    killer.join()
                killer, next_kill = started(replace_leader, cluster), next_kill + KILL_EVERY
            racers = chance.sample(range(DAEMONS), 3)
            if chance.random() < 0.25:
                wires[racers[0]].cut_after = chance.randrange(8)
                counts["cuts"] += 1
            for thread in [started(refresh, machines[number]) for number in racers]:
                thread.join()
            time.sleep(0.1)
        killer.join()
        for wire in wires:
            wire.cut_after = None
        wait_for(lambda: not any(machine.problems() for machine in machines), 150)
        for machine in machines:  # each can still renew the login
            machine.call("profile.refresh", profile="sso")
    print(f"\n{standin.counts['refreshes']} rotations; {dict(counts)}")
    assert not standin.counts["reused"] and not failures
    assert counts["leaders killed"] == ROTATIONS // KILL_EVERY and counts["look-ups"] > ROTATIONS
