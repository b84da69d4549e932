"""A sweep resumes if, and only if, nothing that it depends on has changed."""

import os
import subprocess
import sys

import pytest

import carma_abm as carma
from carma_abm.behaviours.source import standalone_source

BEHAVIOUR = """import carma_abm, habits_of_mine
class Mine(carma_abm.BatchCommuters):
    def choose(self, today): return habits_of_mine.LEAVES, 0
"""
NOTEBOOK = """
import carma_abm
from carma_abm.scenario.fingerprint import fingerprint
cell = '''
NAMES = {{"office", "shift", "school", "visitors", "{name}"}}
class Mine(carma_abm.BatchCommuters):
    liked = frozenset(NAMES)
    def choose(self, today): return 60 * (today.type in NAMES or today.type in {{"a", "b", "c"}}), 0
'''
exec(compile("\\n" * {line} + cell, "/tmp/ipykernel_{line}/1.py", "exec"))
print(fingerprint(Mine))
"""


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
