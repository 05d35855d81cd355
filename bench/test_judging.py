"""The benchmark's own arithmetic and checks. Nothing here is timed."""

import h11
import pytest

from bench import messages, report, web
from bench.figure import duration, p99, ratio
from bench.rows.streams import stamps_of


@pytest.mark.parametrize(
    ("limit", "options", "result", "verdict"),
    [
        (4, {}, "2x", "met"),
        (1, {}, "2x", "**missed**"),
        (1, {"at_least": True}, "2x", "met"),
        (4, {"at_least": True}, "2x", "**missed**"),
        (1, {"inverse": True}, "0.500x faster", "**missed**"),
    ],
)
def test_medians_are_judged_in_the_right_direction(limit, options, result, verdict):
    figure = ratio("work", [2, 2, 90], "peer", [1, 1, 1], duration, limit, **options)
    cells = [cell.strip() for cell in report.table([figure]).splitlines()[2].split("|")]
    assert cells[4].startswith(f"{result} (")
    assert (cells[5].partition(", ")[2] or "met") == verdict


def test_several_runs_give_the_median_run_and_the_range_of_all():
    runs = [[ratio("work", [n], "peer", [1], duration, 4)] for n in (9, 2, 5, 1, 3)]
    cells = [cell.strip() for cell in report.table(report.across(runs)).splitlines()[2].split("|")]
    assert cells[2:6] == ["3 s", "peer: 1 s", "3x (1 to 9)", "≤ 4x"]


def test_p99():
    assert p99(range(1000, 0, -1)) == 990


def _read(numbers):
    _, parser = web.Endpoint(1, "token").request(b"")
    server = h11.Connection(h11.SERVER)
    deltas = b"".join(messages.delta(f"#{number}@{number}.5;") for number in numbers)
    data = server.send(h11.Response(status_code=200, headers=[]))
    data += server.send(h11.Data(messages.OPENING + deltas + messages.CLOSING))
    return stamps_of(parser, [(data[at : at + 3], at) for at in range(0, len(data), 3)], 3)


def test_a_stream_must_be_whole_and_in_order_however_it_is_split():
    assert [sent for sent, _ in _read([0, 1, 2])] == [0.5, 1.5, 2.5]
    for numbers in ([0, 2], [0, 2, 1], [0, 1, 1, 2]):
        with pytest.raises(AssertionError, match="lost or reordered"):
            _read(numbers)
