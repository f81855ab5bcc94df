import json

import numpy as np
import pytest

import cyclicdist as cd
from cyclicdist.study.scheduling.plan import make_request
from cyclicdist.study.spec.extensions import Extensions
from cyclicdist.study.spec.keys import load_spec, shipped_experiments


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"repititions": 3}, "Did you mean 'repetitions'"),
        ({"estimators": ["adaptiv"]}, "Did you mean 'adaptive'"),
        ({"estimators": ["os.system"]}, "estimators must be one of"),
        ({"n": None}, "n is required"),
        ({"p": None}, "p is required"),
        ({"n": []}, "n is an empty list"),
        ({"n": [100, -1]}, "n should be greater than 0, not -1"),
        ({"n": True}, "n should be an? integer"),
        ({"n": 400.5}, "n should be an? integer"),
        ({"n": 3}, "n = 3 is too small"),
        ({"n": 10, "tuning": "cv"}, "too small for 5 folds"),
        ({"d": 4}, "d = 4 is impossible"),
        ({"eta": [0.5, 1.0]}, "eta should be less than 1"),
        ({"tuning": "oracel"}, "Did you mean 'oracle'"),
        ({"design": "bounded"}, "needs k"),
        ({"k": 2}, "k applies only"),
        ({"design": "single", "missing": 4}, "leaves none"),
        ({"samples": "wishart", "scenario": "heavy_tails"}, "(?i)wishart"),
        ({"relative_standard_error": 0.05}, "at least 8, not 2"),
        ({"relative_standard_error": 5, "repetitions": 50}, "should be less than 1"),
        ({"timeout": 0}, "timeout should be greater than 0"),
        ({"design": "bounded", "p": 12, "k": [2, 3], "missing": [0, 4]}, "both have E = 8"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(run, out, changes, message):
    with pytest.raises(cd.InputError, match=message):
        run(**changes)
    assert not out.exists()


def test_all_mistyped_keys_are_named_at_once(spec):
    with pytest.raises(cd.InputError, match=r"(?s)'seeds'.*'desing'"):
        load_spec(spec | {"seeds": 1, "desing": "binary"})


def test_python_values_are_taken_as_toml_would_give_them(spec):
    loaded = load_spec(spec | {"n": np.array([100, 2e3]), "p": range(4, 6), "d": np.int64(2)})
    assert (loaded.n, loaded.p, loaded.d) == ([100, 2000], [4, 5], [2])


def test_the_stored_spec_is_the_same_spec(spec):
    loaded = load_spec(spec | {"eta": [0.5]})
    stored = json.loads(json.dumps(loaded.as_given()))
    assert load_spec(stored).model_dump() == loaded.model_dump()
    assert (stored["eta"], stored["design"]) == ([0.5], "binary")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_saved_on_windows(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes('description = "η"\r\nn = 1e4\r\n'.encode(encoding))
    loaded = load_spec(tmp_path / "s.toml")
    assert (loaded.description, loaded.n) == ("η", [10_000])


def test_bad_toml_is_located(tmp_path):
    (tmp_path / "s.toml").write_text("n = 100\ndesign = binary\n")
    with pytest.raises(cd.InputError, match="line 2"):
        load_spec(tmp_path / "s.toml")


def test_an_unknown_experiment_gets_a_suggestion():
    with pytest.raises(cd.InputError, match="Did you mean 'quickstart'"):
        load_spec("quikstart")


@pytest.mark.parametrize("name", shipped_experiments())
def test_shipped_experiments_are_valid_by_name_from_any_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert make_request(load_spec(name), "out", Extensions()).designs
