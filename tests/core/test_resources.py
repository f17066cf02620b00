"""Imports, the compiler, memory and workers."""

import sys

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from graphem_core import InputError, _resources, e_step, fit, register, simulate, smooth

SMALL_JOB = """
    import sys
    import numpy as np
    from graphem_core import create, e_step, fit, simulate

    model = create("model", "noisy-var", n_series=3)
    _, y = simulate(model, 100, seed=0)
    y[::7, 0] = np.nan
"""


def test_importing_core_loads_nothing_heavier_than_its_four_libraries(python):
    code = """
        import sys
        import attrs, numpy, pluggy, scipy.linalg
        before = set(sys.modules)
        import graphem_core
        print(*{name.partition(".")[0] for name in sys.modules.keys() - before})
    """
    new = set(python(code).stdout.split()) - sys.stdlib_module_names
    assert new <= {"graphem_core", "numpy", "scipy"}


def test_a_small_first_job_with_gaps_does_not_load_numba(python):
    done = python(SMALL_JOB + "    print(fit(model, y).converged, 'numba' in sys.modules)")
    assert done.stdout.split() == ["True", "False"]


def test_a_job_in_one_process_does_not_load_joblib(python):
    code = "    e_step(model, [y, y[1:]]); print('joblib' in sys.modules)"
    assert python(SMALL_JOB + code).stdout.split() == ["False"]


def test_blas_has_one_thread_only_while_the_matrices_are_small():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        before = counts()
        with _resources.blas_threads(10):
            assert counts() == {1}
        with _resources.blas_threads(1000):
            assert counts() == before


def test_the_kernel_runs_and_announces_itself_where_no_cache_folder_is_writable(python):
    code = """
    from numba.core import caching

    def refuse(self):
        raise PermissionError("read-only file system")

    caching._CacheLocator.ensure_cache_path = refuse
    print(*(e_step(model, y, name).log_likelihood for name in ("compiled", "plain")))
    """
    done = python(SMALL_JOB + code)
    compiled, plain = map(float, done.stdout.split())
    assert compiled == pytest.approx(plain, rel=1e-10)
    assert done.stderr.count("compiling its Kalman kernel") == 1


def test_equal_calls_agree_to_the_bit_whatever_ran_between_them(python):
    code = """
    from graphem_core import smooth

    def call():
        return fit(model, y).model.transition, smooth(model, y, covariances=False).means

    before = call()
    e_step(model, np.tile(y, (50, 1)))
    print('numba' in sys.modules, all(map(np.array_equal, before, call())))
    """
    assert python(SMALL_JOB + code).stdout.split() == ["True", "True"]


@pytest.mark.parametrize("fault", ["empty", "garbage", "full disk"])
def test_a_cache_that_is_damaged_or_full_is_done_without(fault, tmp_path, monkeypatch):
    import numba

    from graphem_core._kalman import jit

    def full(*_):
        raise OSError(28, "No space left on device")

    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "full disk":
        monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_index", full)
    assert jit.entry(double)(1) == 2
    if fault != "full disk":
        [index] = tmp_path.rglob("*.nbi")
        index.write_bytes(b"" if fault == "empty" else b"garbage")
        assert jit.entry(double)(2) == 4
        assert len(index.read_bytes()) > 100  # so the next process need not compile


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("5:cpu:/other\n4:memory,hugetlb:/slurm/job/step\n0::/", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_the_least_of_the_own_cgroup_and_its_ancestors(
    tmp_path, membership, folder, name
):
    limits = {"": 900, "other": 1, "slurm/job": 500, "slurm/job/step": "max"}
    files = {f"sys/fs/cgroup/{folder}/{group}/{name}": limit for group, limit in limits.items()}
    for path, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert min(_resources._cgroup_limits(tmp_path)) == 500


@pytest.mark.parametrize("work", [fit, e_step, smooth])
def test_a_problem_too_large_for_memory_is_refused_with_the_estimate(work, truth, monkeypatch):
    monkeypatch.setattr(_resources, "_memory_limit", lambda: 2**20)
    with pytest.raises(InputError, match=r"100,000 .* needs about [\d.]+ GiB of memory"):
        work(truth, np.zeros((100_000, 3)))


def test_a_simulation_too_large_for_any_machine_is_refused(truth):
    with pytest.raises(InputError, match=r"n_steps=10{15} needs about [\d,.]+ GiB"):
        simulate(truth, 10**15)


def assert_same_fit(found, expected):
    assert found.n_iter == expected.n_iter
    np.testing.assert_allclose(found.loss_history, expected.loss_history, rtol=1e-12)
    np.testing.assert_allclose(found.model.transition, expected.model.transition, atol=1e-10)


@pytest.mark.parametrize(
    ("backend", "n_jobs"), [("threading", 3), ("loky", 2), ("multiprocessing", 2)]
)
def test_the_number_of_workers_does_not_change_the_result(start, y, gappy, backend, n_jobs):
    arguments = start, [y[:30], *(part[:20] for part in gappy), y[30:60]], "laplace:weight=5"
    with joblib.parallel_config(backend=backend):
        assert_same_fit(fit(*arguments, n_jobs=n_jobs), fit(*arguments, n_jobs=1))


def test_a_dask_cluster_takes_sequences_and_whole_fits_with_a_plugin_prior(start, gappy):
    class Ridge:
        def value(self, matrix):
            return 5 * np.sum(matrix**2)

        def prox(self, matrix, step):
            return matrix / (1 + 10 * step)

    register("prior", "ridge", Ridge)
    sequences, options = [part[:25] for part in gappy], {"tol": 0.01}
    expected = fit(start, sequences, "ridge", **options)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_same_fit(fit(start, sequences, "ridge", n_jobs=2, **options), expected)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0

        job = joblib.delayed(fit)(start, sequences, Ridge(), n_jobs=1, **options)
        assert_same_fit(joblib.Parallel(n_jobs=2)([job])[0], expected)


def test_workers_start_without_standard_streams_as_under_pythonw(python):
    code = """
    sys.stdout = sys.stderr = None
    try:
        assert e_step(model, [y, y[:50]], n_jobs=2).n_steps == 150
        fit(model, [y, y[:50]], n_jobs=2, tol=0.1)
    finally:
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    """
    python(SMALL_JOB + code)
