"""The log's caps, queries and time spellings, in this process."""

import json
import time

import pytest
import trio

from authctl.cli.commands.log import Repeats
from authctl.errors import AuthctlError
from authctld.activity import log as activity_log
from authctld.activity.file import Query
from authctld.activity.log import ActivityLog, Entry
from authctld.base.clock import Moment
from authctld.config.file import ConfigFile
from authctld.credentials.kinds.table import CONFIG_KEYS

DAY = 86400


def opened(folder, settings=""):
    (folder / "config.toml").write_text(f"[log]\n{settings}")
    return ActivityLog(ConfigFile(folder / "config.toml", CONFIG_KEYS), folder)


def read(log, **query):
    return [json.loads(line) for _, line in trio.run(log.read, Query(**query), 10**6)]


def add_at(monkeypatch, log, when, action):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: when)
        log.repeated("reveal", "work", None, action)
        trio.run(log.save)


def test_the_size_is_capped_and_the_commonest_event_goes_first(tmp_path):
    log = opened(tmp_path, "max_mb = 0.1")
    log.add(Entry("reveal", "work", action="token"))
    for number in range(5000):
        log.add(Entry("run", "work", action=str(number)))
    first, *rest = read(log)
    assert (first["event"], rest[-1]["action"]) == ("reveal", "4999")
    assert 80_000 < (tmp_path / "activity.db").stat().st_size <= 100_000


class Machine:
    """Its daemon is started anew for each row, so only the file remembers anything."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.wall, self.steady = folder, time.time(), 1000.0
        monkeypatch.setattr(time, "time", lambda: self.wall)
        monkeypatch.setattr(activity_log, "system_clock", lambda: Moment(self.wall, self.steady))

    def live(self, seconds):
        self.wall, self.steady = self.wall + seconds, self.steady + seconds

    def log(self, action=None, settings="max_days = 30"):
        log = opened(self.folder, settings)
        if action:
            log.add(Entry("reveal", "work", action=action))
        return [row["action"] for row in read(log, event="reveal")]


@pytest.mark.parametrize("step", [365 * DAY, -365 * DAY])
@pytest.mark.parametrize("lasts", [2, 20 * 3600])
def test_a_wrong_clock_deletes_no_row_and_old_rows_still_go(tmp_path, monkeypatch, step, lasts):
    machine = Machine(tmp_path, monkeypatch)
    machine.log("before")
    machine.live(20 * DAY)
    machine.wall += step
    assert machine.log("during") == ["before", "during"]
    machine.live(lasts)
    assert machine.log() == ["before", "during"]
    machine.wall -= step
    for _ in range(4):
        machine.live(DAY)
        assert machine.log() == ["before", "during"]
    machine.log("after")
    machine.live(10 * DAY)
    assert machine.log() == ["during"] * (step > 0) + ["after"]


def test_time_that_the_machine_was_off_counts_after_two_days_of_uptime(tmp_path, monkeypatch):
    machine = Machine(tmp_path, monkeypatch)
    machine.log("old"), machine.log()
    machine.wall += 100 * DAY
    seen = []
    for _ in range(7):  # on for eight hours a day
        machine.wall, machine.steady = machine.wall + 16 * 3600, 60.0
        seen.append(machine.log())
        machine.live(8 * 3600)
        machine.log()
    assert (seen[0], seen[-1]) == (["old"], [])


def test_a_broken_config_does_not_cut_the_log_down_to_the_defaults(tmp_path, monkeypatch):
    machine = Machine(tmp_path, monkeypatch)
    machine.log("old", "max_days = 400"), machine.log(None, "max_days = 400")
    machine.live(200 * DAY)
    assert machine.log(None, "max_days = 400\noops") == ["old"]
    assert machine.log(None, "") == []


def test_follow_shows_a_growing_row_now_and_then_and_at_its_end():
    repeats, shown = Repeats(), []
    for second in range(40):
        row = {"time": second, "count": second + 1, "pid": 7, "first_time": 0}
        lines = repeats.due(f"{json.dumps(row)}\n" if second < 15 else "", second)
        shown += [json.loads(line)["count"] for line in lines.splitlines()]
    assert shown == [1, 11, 15]


def test_a_repeat_after_a_long_silence_has_its_own_row(tmp_path, monkeypatch):
    log, now = opened(tmp_path), time.time()
    for ago in (9000, 8000, 7000, 10):
        add_at(monkeypatch, log, now - ago, "token")
    assert [row["count"] for row in read(log)] == [3, 1]
    assert [row["count"] for row in read(log, since=now - 7500)] == [3, 1]
    assert [row["count"] for row in read(log, last=1)] == [1]


def test_memory_is_bounded_while_the_disk_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr(activity_log, "MAX_WAITING", 10)
    log = opened(tmp_path)
    for _ in range(15):
        log.add(Entry("run", "work", action="run"))
    assert "5 rows were lost" in log.problems()[0].message


def test_a_damaged_file_is_kept_and_the_fix_works(tmp_path):
    (file := tmp_path / "activity.db").write_bytes(b"not a database" * 100)
    log = opened(tmp_path)
    with pytest.raises(AuthctlError) as caught:
        read(log)
    assert caught.value.fix == f"mv {file} {file}.damaged"
    assert file.read_bytes() == b"not a database" * 100
    file.unlink()
    log.add(Entry("run", "work", action="run"))
    assert len(read(log)) == 1 and not log.problems()
