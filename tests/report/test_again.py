"""The command on each page gives the same numbers from a moved folder, with the inputs gone."""

import html
import re
import shlex
import shutil

import pytest

import carma_abm as carma
from tests.helpers import ROOT

BRIEF = "--days 20 --burn-in 10 --replications 2 --no-finite"
FILES = {
    "a/people.csv": "group,desired_arrival,count,vot\nearly,8:00,40,1\nlate,8:30,50,2\n",
    "b/people.csv": "group,desired_arrival,count,vot\nearly,8:00,60,1\nlate,8:30,30,2\n",
    "town.toml": 'population = "a/people.csv"\nkarma.cap = 20\ntime.step = 15\n',
    "own.toml": 'scenario = "town.toml"\nset = { "types.early.behaviour" = "myopic.py:Myopic" }\n'
    'vary = { "karma.cap" = [15], "types.late.behaviour" = ["pacing", "myopic.py:Myopic"] }\n',
    "read.toml": 'scenario = "town.toml"\npolicy = "policy"\n'
    'vary = { population = ["a/people.csv", "b/people.csv"] }\n',
}


@pytest.mark.parametrize(
    "command",
    [
        f"run town.toml --policy policy --set types.early.behaviour=day-to-day --no-mean-field {BRIEF}",
        "solve town.toml --policy policy",
        f"sweep own.toml --workers 1 {BRIEF}",
        f"sweep read.toml --workers 1 {BRIEF}",
    ],
    ids=["run", "solve", "sweep of behaviours", "sweep of populations"],
)
@pytest.mark.long
def test_it_runs_again(command, cli, tmp_path, monkeypatch):
    for name, text in (FILES | {"myopic.py": (ROOT / "agents/myopic.py").read_text()}).items():
        (path := tmp_path / "inputs" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.chdir(tmp_path / "inputs")
    carma.solve(carma.load_scenario("town.toml", {"karma.cap": 25}), progress=False).policy.save("policy")
    first = cli(*command.split(), "--out", "results")
    assert first.status == 0, first.err
    monkeypatch.chdir(moved := shutil.move(tmp_path / "inputs/results", tmp_path / "moved"))
    shutil.rmtree(tmp_path / "inputs")
    page = html.unescape((moved / "report.html").read_text(encoding="utf-8"))
    assert str(tmp_path) not in page
    again = cli(*shlex.split(re.search("<pre>carma (.*)</pre>", page)[1].removesuffix("--out again")))
    assert again.status == 0, again.err
    assert (
        re.sub(r"_\d\.csv", ".csv", again.out.replace("given-policy", "policy")).split()
        == re.sub(r"_\d\.csv", ".csv", first.out.replace(" on “town”", "")).split()
    )
