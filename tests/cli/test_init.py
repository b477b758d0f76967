import re

import pytest

import pfcflow
from tests.support import command


@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_starting_file_is_valid_with_its_commented_keys_too(kind, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert f"pfcflow {kind} {kind}.toml" in command(capsys, "init", kind).out
    checked = command(capsys, kind, f"{kind}.toml", "--dry-run")
    assert ("disk:" in checked.out, checked.err) == (True, "")
    file = tmp_path / f"{kind}.toml"
    file.write_text(re.sub(r"^# (\w+ = )", r"\1", file.read_text(), flags=re.MULTILINE))
    edited = pfcflow.load_config(file)
    assert edited.time.adaptive if kind == "run" else edited.sweep.options.refine


def test_init_never_replaces_a_file(tmp_path, capsys):
    (tmp_path / "mine.toml").write_text("mine")
    assert "already exists" in command(capsys, "init", "--out", tmp_path / "mine.toml", code=2).err
    assert (tmp_path / "mine.toml").read_text() == "mine"


def test_run_without_a_file_does_the_built_in_crystallisation(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command(capsys, "run").out.startswith("stable: 100 steps")
    run = pfcflow.open_store("pfcflow.run.zarr")
    assert run.u.shape == (2, 128, 128, 128)
    assert run.u_max[-1] > 0.8
