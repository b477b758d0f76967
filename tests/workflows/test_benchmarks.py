"""The benchmark, the cost model and the scaling study run. Their times are never judged."""

import csv
import runpy
import sys
from importlib import import_module

import pytest

from tests.support import MPIRUN, ROOT, python

BENCHMARKS = ROOT / "workflows/benchmarks"
SCALING = ROOT / "cluster/scaling.py"


def table_rows(text):
    """The cells of all Markdown tables' rows, without the headers."""
    tables = [block.splitlines() for block in text.split("\n\n") if block.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for table in tables for line in table[2:]]


@pytest.mark.parametrize(
    ("parts", "labels"),
    [
        (["core", "threads", "snapshots", "sweep", "--here"], ["12³", "52³", "16³", "8³"]),
        (["memory", "startup"], ["8³", "96³", "`pfcflow --help`", "A 16³ run of 10 steps"]),
        pytest.param(["ranks"], ["12³"], marks=pytest.mark.mpi),
    ],
    ids=["steps", "commands", "ranks"],
)
def test_the_quick_benchmark_fills_its_tables_and_leaves_nothing(tmp_path, parts, labels):
    done = python(BENCHMARKS / "benchmark.py", *parts, "--quick", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "--here" in parts or "numba" in done.stdout.splitlines()[0]
    rows = table_rows(done.stdout)
    assert [row[0] for row in rows] == labels
    assert all(float(row[1]) > 0 for row in rows)
    assert not list(tmp_path.iterdir())


def test_a_race_between_different_fields_is_refused(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    races, shape = import_module("races"), (8, 8, 8)
    right, stuck = races.contenders.numpy(shape), races.contenders.numpy(shape)._replace(step=lambda: None)
    with pytest.raises(SystemExit, match="fields differ"):
        races._warm_up_and_compare({"right": right, "stuck": stuck})


def test_the_cost_model_sends_four_spectra_a_step(monkeypatch, capsys):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.setattr(sys, "argv", ["model", "--nanoseconds=10", "--bandwidth=1", "--ranks", "1", "64"])
    import_module("cost_model").main()
    alone, many = ([float(cell) for cell in row] for row in table_rows(capsys.readouterr().out))
    assert alone[:6] == [1, 1024, 10737, 0, 10737, 0]
    assert many[5] * 2**20 == pytest.approx(4 * 8 * 1024**3 / 64 * 63 / 64, rel=0.01)


def test_weak_scaling_keeps_the_points_for_each_rank():
    weak_shape = runpy.run_path(SCALING)["weak_shape"]
    shapes = [weak_shape(10, ranks) for ranks in (1, 2, 8, 12, 64)]
    assert shapes == [[10, 10, 10], [20, 10, 10], [20, 20, 20], [30, 20, 20], [40, 40, 40]]


@pytest.mark.mpi
def test_the_scaling_study_leaves_out_a_grid_that_cannot_be_split(tmp_path):
    launcher = f"timeout -k 10 100 '{MPIRUN}' -n"
    done = python(SCALING, "--ranks=2", "--launcher", launcher, "--size=1", "--weak-size=8", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "at most 1 rank" in done.stderr
    (row,) = csv.DictReader((tmp_path / "scaling.csv").read_text().splitlines())
    assert [row[key] for key in ("study", "ranks", "nx", "ny", "efficiency")] == [
        "weak",
        "2",
        "16",
        "8",
        "1.0",
    ]
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
