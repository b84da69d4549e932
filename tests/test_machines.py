"""Ordinary Python and ordinary machines."""

import functools
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import carma_abm as carma
from carma_abm import compiled, machine
from tests.helpers import QUICK, ROOT, preset

QUEUE = "from carma_abm.game.road import next_queue as f\nprint(f(1.0, 5.0, 2.0), len(f.func.stats.cache_hits))"


def python(code, **variables):
    command, variables = [sys.executable, "-B", "-W", "error::RuntimeWarning", "-c", code], os.environ | variables
    return subprocess.check_output(command, env=variables, text=True, timeout=300).strip()


def test_an_unwritable_compile_cache_is_a_miss_and_spares_the_install_folder(tmp_path):
    (tmp_path / "file").touch()
    assert python(QUEUE, NUMBA_CACHE_DIR=str(tmp_path / "file/cache")) == "4.0 0"
    assert not list((ROOT / "carma_abm").rglob("*.nbi"))


@pytest.mark.long
def test_a_damaged_compile_cache_is_a_miss_and_is_mended(tmp_path):
    python(QUEUE, NUMBA_CACHE_DIR=str(tmp_path))
    for pattern in ("*.nbc", "*.nbi"):
        (path,) = tmp_path.rglob(pattern)
        content = path.read_bytes()
        path.write_bytes(content[:300] + bytes(200) + content[500:] if pattern == "*.nbc" else b"")
        assert python(QUEUE, NUMBA_CACHE_DIR=str(tmp_path)) == "4.0 0"
    assert python(QUEUE, NUMBA_CACHE_DIR=str(tmp_path)) == "4.0 1"


@pytest.mark.long
def test_without_the_compiler_the_days_are_the_same(solved, tmp_path):
    solved().policy.save(tmp_path)
    code = (
        "import carma_abm as carma\n"
        f"model = carma.CarmaModel(seed=3, commuters=200, policy={str(tmp_path)!r}, changes={{'karma.cap': 12}})\n"
        "for _ in range(6): model.step()\n"
        "print(model.karma.tolist())"
    )
    assert python(code, NUMBA_DISABLE_JIT="1") == python(code)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_fails_at_once_and_says_to_use_spawn():
    code = (
        "import multiprocessing, carma_abm as carma\n"
        "carma.solve().comparison.sort('cost')\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool:\n"
        "    try: pool.apply_async(carma.run).get(60)\n"
        "    except carma.CarmaError as error: print(error)"
    )
    assert 'get_context("spawn")' in python(code)


@pytest.mark.long
def test_numpy_numbers_and_whole_floats_work_as_pythons_do():
    plain = carma.run(preset({"karma.cap": 20}, commuters=900), seed=1, **QUICK)
    counts = QUICK | {"days": np.int32(QUICK["days"]), "seed": 1.0}
    assert carma.run(preset({"karma.cap": np.float32(20)}, commuters=np.int64(900)), **counts).days.equals(plain.days)


def test_slurm_and_container_limits_count(monkeypatch, tmp_path):
    (tmp_path / "own").write_text("0::/job\n")
    (tmp_path / "job").mkdir()
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr("loky.cpu_count", lambda: 3)
    for name, text in {"job/memory.max": "5000", "job/memory.current": "1000"}.items():
        (tmp_path / name).write_text(text)
    assert (machine.cores(), machine.free_memory()) == (3, 4000)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    assert (machine.cores(), machine.free_memory()) == (2, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's limits")
def test_ulimit_counts():
    code = "import resource, carma_abm.machine as m\nresource.setrlimit(resource.RLIMIT_AS, (2**29, -1))\n"
    assert 2**28 < int(python(code + "print(m.free_memory())")) < 2**29


def test_a_learner_over_its_size_limit_is_refused_before_the_solve(monkeypatch):
    monkeypatch.setattr("carma_abm.equilibrium.mean_field.solver.MeanFieldSearch", None)
    with pytest.raises(carma.InputError, match="cells in a learner's table"):
        carma.run(preset({"behaviour": "actor-critic", "karma.average": 500}))


@pytest.mark.parametrize("state", [(2, 2, 0.5), (-1, 2, 0.5), (0, -1, 0.5), (0, 2.5, 0.5), (0, 2, np.nan)])
def test_sampling_refuses_a_state_that_does_not_exist(solved, state):
    with pytest.raises(carma.InputError):
        solved().policy.sample("all", *state)


@pytest.mark.parametrize("figure", ["exploitability", "drift", "karma_error", "edge_mass"])
def test_a_nan_never_passes_the_certificate(solved, figure):
    assert not replace(carma.certify(preset(), solved().policy), **{figure: np.nan}).certified


def test_a_nan_in_the_best_response_reaches_the_certificate(solved, monkeypatch):
    policy = solved().policy
    monkeypatch.setattr("carma_abm.equilibrium.best_response.Decision.daily_value", lambda *_: np.nan)
    assert not carma.certify(preset(), policy).certified


def test_the_compile_cache_sees_an_edit_to_an_imported_constant(monkeypatch):
    before, source = compiled._digest("carma_abm.simulation.counts.day"), compiled._source
    monkeypatch.setattr(compiled, "_source", lambda name: b"edited" if name == "carma_abm.limits" else source(name))
    monkeypatch.setattr(compiled, "_digest", functools.cache(compiled._digest.__wrapped__))
    assert compiled._digest("carma_abm.simulation.counts.day") != before


def test_the_first_solve_keeps_every_blas_to_one_thread():
    code = (
        "import threadpoolctl\nfrom carma_abm.equilibrium.continuation import solving\n"
        "with solving(False, ''):\n"
        "    import scipy.linalg\n"
        "    print({own['num_threads'] for own in threadpoolctl.threadpool_info() if own['user_api'] == 'blas'})"
    )
    assert python(code, OPENBLAS_NUM_THREADS="2") == "{1}"
