"""A file gives the same settings however an editor or a person has saved it."""

import codecs
import re

import numpy as np
import pytest

from pfcflow import load_config
from pfcflow.runs.initial import initial_field
from tests.config.samples import RUN, SWEEP, changed, with_initial


@pytest.fixture
def load(tmp_path):
    def from_content(content, *overrides):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, overrides)

    return from_content


def test_the_clean_file_is_read_as_written(load):
    assert load(SWEEP).to_dict() | {"output": None} == {
        "model": {"name": "pfc", "epsilon": 0.25},
        "grid": {"shape": [6, 4], "length": [6.0, 4.0], "laplacian": "spectral", "boundary": "periodic"},
        "time": {"scheme": "etdrk2", "tau": 0.001, "kappa": 7.0, "steps": 3, "energy_rtol": 1e-12},
        "initial": {"kind": "expression", "formula": "0.5 + 0.1*cos(2*pi*x/Lx)**2"},
        "output": None,
        "sweep": {
            "epsilon": [0.25, 0.5], "kappa": [0.0, 0.3, 0.6, 0.9, 1.2], "tau": [1.0, 10.0],
            "stop_at_rise": True, "keep_fields": False,
        },
    }  # fmt: skip


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16, big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-16, big-endian, without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "Windows-1252 after a mark": lambda text: codecs.BOM_UTF8 + text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "end-of-file byte": lambda text: text + "\x1a",
    "upper-case keys": lambda text: re.sub(r"\w+ =|\[[a-z]+\]", lambda found: found[0].upper(), text),
    "capital names": lambda text: re.sub(r'"\w+"', lambda found: found[0].title(), text),
    "7 for 7.0": lambda text: re.sub(r"(\d)\.0\b", r"\1", text),
    "3.0 for 3": lambda text: text.replace("steps = 3", "steps = 3.0").replace("[6, 4]", "[6.0, 4.0]"),
    "1e-3 in quotes": lambda text: changed(text, "0.001", '"1e-3"'),
    "no spaces": lambda text: re.sub(r" = |, ", lambda found: found[0].strip(), text),
    "tight integers": lambda text: changed(text, "[1.0, 10.0]", "[1,10]"),
    "decimal commas in a comment": lambda text: text + "# once tau = [0,1, 0,5]\n",
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_every_saved_form_gives_the_clean_result(load, save):
    assert save(SWEEP) not in (SWEEP, SWEEP.encode())
    assert load(save(SWEEP)).to_json() == load(SWEEP).to_json()


@pytest.mark.parametrize(
    "formula", ["0.5 + 0.1*cos(2*pi*x/Lx)^2", "0.5 + 0.1·COS(2×π×X/LX)^2", "0.5 − −0.1*cos(2*pi*x/lx)**2"]
)
def test_a_formula_may_be_typed_as_on_paper(load, formula):
    field = initial_field(load(with_initial(f'kind = "expression"\nformula = "{formula}"'))).source(range(6))
    np.testing.assert_allclose(field[:, 0], [0.6, 0.525, 0.525, 0.6, 0.525, 0.525], rtol=1e-15)


@pytest.mark.parametrize("written", [r"'données\new.npy'", r'"données\\new.npy"', '"données/new.npy"'])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_windows_path_finds_the_file_beside_the_configuration(load, tmp_path, written, encoding):
    config = load(with_initial(f'kind = "file"\npath = {written}').encode(encoding))
    assert config.initial.path == tmp_path.resolve() / "données/new.npy"


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("[0.5, 0.1, 0.3]", (0.1, 0.3, 0.5)),
        ("[0.5, 0.1, 0.5, 5e-1]", (0.1, 0.5)),
        ("[2, 1, 1.0]", (1.0, 2.0)),
        ("[0,1,2]", (0.0, 1.0, 2.0)),
        ("[0,0.5, 1]", (0.0, 0.5, 1.0)),
        ("0.5", (0.5,)),
        ("3", (3.0,)),
        ('["1e-3", -0.0, 0]', (0.0, 0.001)),
        ("{ start = 0.3, stop = 0, num = 4 }", (0.0, 0.1, 0.2, 0.3)),
        ('{ start = 0.01, stop = 10, num = 4, scale = "LOG" }', (0.01, 0.1, 1.0, 10.0)),
    ],
)
def test_swept_values_come_out_sorted_distinct_and_as_floats(load, written, values):
    for config in (load(f"{RUN}[sweep]\nkappa = {written}"), load(RUN, f"sweep.kappa={written}")):
        assert repr(config.sweep.values["kappa"]) == repr(values)


def test_swept_seeds_stay_exact_integers(load):
    config = load(with_initial("density = 0\n[sweep]\nseed = [9007199254740993, 2.0, 2]"))
    assert repr(config.sweep.values["seed"]) == "(2, 9007199254740993)"


def test_a_dict_may_hold_numpy_values_and_ranges():
    tables = {
        "model": {"epsilon": np.float32(0.25)},
        "grid": {"shape": np.array([6, 4]), "length": np.int64(4)},
        "time": {"tau": 1, "steps": np.int32(3)},
        "initial": {"density": 0},
        "sweep": {"kappa": np.linspace(0, 1, 3), "seed": range(2)},
    }
    config = load_config(tables)
    assert (config.grid.shape, config.grid.length) == ((6, 4), (4.0, 4.0))
    assert config.sweep.values == {"kappa": (0.0, 0.5, 1.0), "seed": (0, 1)}


@pytest.mark.parametrize(
    ("override", "table", "expected"),
    [
        ("time.tau=0.1", "time", {"tau": 0.1}),
        (" Time.TAU = 2 ", "time", {"tau": 2.0}),
        ("time.tau=.5", "time", {"tau": 0.5}),
        ("time.kappa=auto", "time", {"kappa": "auto"}),
        ("time.t_end=5", "time", {"t_end": 5.0, "steps": None}),
        ("grid.shape=[8,8]", "grid", {"shape": (8, 8)}),
        ("initial.formula=0.1*(x<=2)^2", "initial", {"formula": "0.1*(x<=2)^2"}),
        ("initial.formula=0.3", "initial", {"formula": "0.3"}),
    ],
)
def test_set_takes_toml_values_and_bare_words(load, override, table, expected):
    section = getattr(load(RUN, override), table)
    assert {key: getattr(section, key) for key in expected} == expected
