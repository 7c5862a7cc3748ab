"""`python -m benchmarks.device`, at the small sizes that it takes on a CPU."""

import json
import subprocess
import sys
import time
from functools import partial

import pytest

from benchmarks.device import __main__ as device
from benchmarks.device.measuring import _covered
from tests.support import ROOT


@pytest.mark.slow
def test_it_proves_and_times_and_outlives_a_broken_peer(tmp_path):
    (tmp_path / "sketch.py").write_text("raise RuntimeError('broken on purpose')")
    command = [sys.executable, "-m", "benchmarks.device", tmp_path / "out.json"]
    command += ["--sketch", tmp_path / "sketch.py", "--only", "agreement; fit|wine, 50 starts"]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    found = json.loads((tmp_path / "out.json").read_text())
    assert [(row["dtype"], row["agrees"]) for row in found["agreement"]] == [
        ("float64", True),
        ("float32", True),
    ]
    rows = {row["contender"]: row for row in found["timings"]}
    assert rows["ours"]["seconds"] > 0
    assert 0 < rows["ours"]["host_share"] < 1
    assert "broken on purpose" in rows["sketch"]["error"]
    assert all({"seconds", "skipped"} & set(rows[peer]) for peer in ("gmmx", "scikit-learn"))


@pytest.mark.slow
def test_a_row_that_hangs_costs_only_itself(monkeypatch):
    monkeypatch.setattr(device, "ROW_SECONDS", 10)
    tasks = [
        device.Task({"name": "hangs"}, partial(time.sleep, 300)),
        device.Task({"name": "sound"}, partial(list, [{"seconds": 1}])),
    ]
    rows = []
    device.work_through(tasks, time.monotonic() + 100, rows.append)
    assert "took over 10 s" in rows[0]["error"]
    assert rows[1] == {"name": "sound", "seconds": 1}
    device.work_through(tasks, time.monotonic(), rows.append)
    assert [row["skipped"] for row in rows[2:]] == ["no time was left"] * 2


def test_overlapping_launches_count_once():
    assert _covered([(3.0, 5.0), (1.0, 2.0), (1.5, 3.5), (7.0, 8.0), (7.2, 7.4)]) == 5
