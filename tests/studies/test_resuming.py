"""A sweep resumes if, and only if, nothing that it depends on has changed."""

import importlib
import os
import subprocess
import sys
import types

import pytest

import carma_abm as carma
from carma_abm.inputs.code.fingerprint import fingerprint
from carma_abm.inputs.code.source import standalone_source
from carma_abm.studies.study import Plan, read_study

BEHAVIOUR = """import carma_abm, habits_of_mine
class Mine(carma_abm.BatchCommuters):
    def choose(self, today): return habits_of_mine.LEAVES, 0
"""
NOTEBOOK = """
import carma_abm
from carma_abm.inputs.code.fingerprint import fingerprint
cell = '''
NAMES = {{"office", "shift", "school", "visitors", "{name}"}}
class Mine(carma_abm.BatchCommuters):
    liked = frozenset(NAMES)
    def choose(self, today): return 60 * (today.type in NAMES or today.type in {{"a", "b", "c"}}), 0
'''
exec(compile("\\n" * {line} + cell, "/tmp/ipykernel_{line}/1.py", "exec"))
print(fingerprint(Mine))
"""


@pytest.mark.long
def test_an_edit_to_an_imported_module_is_noticed_and_the_module_is_kept(tmp_path):
    (tmp_path / "mine.py").write_text(BEHAVIOUR)
    (tmp_path / "habits_of_mine.py").write_text("LEAVES = 60\n")
    study = {"resize": 50, "days": 5, "burn_in": 0, "replications": 1, "mean_field": False}
    study |= {"set": {"behaviour": f"{tmp_path / 'mine.py'}:Mine"}, "vary": {"karma.cap": [30]}}
    first = carma.sweep(study, out=tmp_path / "out", workers=1, progress=False)
    (tmp_path / "habits_of_mine.py").write_text("LEAVES = 120\n")
    with pytest.raises(carma.InputError, match="holds another study"):
        carma.sweep(study, out=tmp_path / "out", workers=1, progress=False)
    again = carma.sweep(tmp_path / "out/again.toml", workers=1, progress=False)
    assert again.points["cost"].to_list() == first.points["cost"].to_list()
    assert first.points["status"][0] == "ok"


@pytest.mark.long
def test_a_class_has_one_fingerprint_in_every_process_until_it_changes():
    def printed(seed, line, name):
        code, variables = NOTEBOOK.format(line=line, name=name), os.environ | {"PYTHONHASHSEED": str(seed)}
        return subprocess.check_output([sys.executable, "-c", code], env=variables)

    assert printed(1, 0, "other") == printed(2, 7, "other") != printed(1, 0, "changed")


class Annotated(carma.BatchCommuters):
    leaves: int = 60

    def choose(self, today: carma.Morning):
        return self.leaves, 0


def test_a_class_with_an_annotated_attribute_keeps_its_source():
    assert "leaves: int = 60" in standalone_source(Annotated)


CELL = """
import functools, carma_abm
{decorator}
def rate(): return {rate}
class Mine(carma_abm.Scheme):
    @functools.cached_property
    def share(self): return {share}
    def tax(self, balance): return rate() * self.share * balance
"""
TINY = {"resize": 50, "days": 5, "burn_in": 0, "replications": 1, "finite": False, "vary": {"karma.cap": [30]}}


def swept(kind, folder=None):
    return carma.sweep(TINY | {"set": {"scheme": kind}}, out=folder, workers=1, progress=False)


def as_in_a_notebook(monkeypatch, decorator="@functools.cache", rate=0.1, share=1):
    monkeypatch.setitem(sys.modules, "__main__", notebook := types.ModuleType("__main__"))
    exec(CELL.format(decorator=decorator, rate=rate, share=share), vars(notebook))
    return notebook.Mine


@pytest.mark.parametrize("decorator", ["@functools.cache", "@functools.lru_cache(maxsize=4)"])
def test_a_cache_hides_no_edit(decorator, monkeypatch):
    edits = ({}, {}, {"rate": 0.2}, {"share": 2})
    first, again, *edited = (fingerprint(as_in_a_notebook(monkeypatch, decorator, **edit)) for edit in edits)
    assert first == again not in edited


@pytest.mark.long
def test_a_notebooks_cached_rule_runs_and_is_never_stale(monkeypatch, tmp_path):
    first = swept(as_in_a_notebook(monkeypatch), tmp_path).everyone
    built_in = carma.solve(carma.load_scenario("homogeneous", {"karma.decay": 0.1, "karma.cap": 30}), progress=False)
    assert first["mean_field_cost"][0] == pytest.approx(built_in.answer["cost"], abs=0.02)
    with pytest.raises(carma.InputError, match="holds another study"):
        swept(as_in_a_notebook(monkeypatch, rate=0.2), tmp_path)


@pytest.mark.long
def test_workers_run_a_module_as_it_is_in_this_process(monkeypatch, tmp_path):
    (tmp_path / "rule_of_mine.py").write_text(CELL.format(decorator="", rate="RATE", share=1) + "RATE = 0.5")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("rule_of_mine")
    module.RATE = 0.1
    patched, restated = (swept(kind).everyone for kind in (module.Mine, as_in_a_notebook(monkeypatch)))
    assert patched["mean_field_cost"][0] == restated["mean_field_cost"][0]


class OnlyHere:
    def __reduce__(self):
        return importlib.import_module, ("a_module_that_workers_lack",)


def test_a_class_that_workers_cannot_make_is_refused_before_any_point(tmp_path):
    kind = type("Mine", (carma.Scheme,), {"decay": 0.1, "_held": OnlyHere()})
    with pytest.raises(carma.InputError, match="Mine cannot be sent to a worker"):
        swept(kind, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
def test_force_keeps_the_old_points_until_the_new_ones_are_done(tmp_path, monkeypatch, seed):
    study = {"resize": 50, "days": 5, "burn_in": 0, "replications": 1, "finite": False, "vary": {"karma.cap": [30]}}
    options = {"out": tmp_path, "workers": 1, "progress": False}
    carma.sweep(study, **options)
    old = {path: path.read_bytes() for path in tmp_path.glob("points/**/*.json")}

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("carma_abm.studies.store.Store.write", interrupt)
        carma.sweep(study | {"seed": seed}, force=True, **options)
    assert {path: path.read_bytes() for path in old} == old
    carma.sweep(study | {"seed": seed}, force=True, **options)
    assert len(list(tmp_path.glob("points/*"))) == 1
    assert not any(path.exists() for path in old)


def test_a_study_takes_a_timetable_under_set_and_in_its_points():
    base = {"money.unit": "$", "toll": {"prices": {"0:00": 2}}}
    study = {"set": base, "points": [{"toll.prices": {"0:00": 3, "1:00": 5}}]}
    plan = Plan(read_study(study, {}), 1)
    assert plan.base.toll.prices == ((0, 2),)
    assert plan.scenario(next(plan.points())).toll.prices == ((0, 3), (60, 5))
