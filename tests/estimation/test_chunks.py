import threading

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from geoagg.estimation.chunks import Chunks, Rows, active_client

UNIT = np.array([3, 0, 3, 3, 1, 0, 1, 3])  # units span chunks and repeat in them; 2 is absent
VALUE = np.array([0.5, 1.0, -2.0, 4.0, 8.0, 16.0, 32.0, 64.0])


@pytest.fixture(params=[(8,), (3, 0, 2, 3), (1,) * 8])
def chunks(request):
    return Chunks.of({"unit": UNIT, "value": da.from_array(VALUE, (request.param,))})


def by_unit(columns):
    return Rows(columns["unit"], columns["value"], 4)


def test_a_reduction_does_not_depend_on_the_chunks(chunks):
    def sums(columns):
        return by_unit(columns), columns["value"].sum(), columns["unit"].tolist()

    shares, units = chunks.reduce(sums, finalise=lambda table, total, units: (table / total, units))
    assert_allclose(shares, np.array([17, 40, 0, 66.5]) / 123.5)
    assert units == UNIT.tolist()


def test_rows_combine_by_any_ufunc_from_its_identity(chunks):
    expected = [logsumexp(np.where(unit == UNIT, VALUE, -np.inf)) for unit in range(4)]
    assert_allclose(chunks.reduce(by_unit, combine=np.logaddexp), expected)


@pytest.mark.parametrize("scheduler", ["synchronous", "single-threaded", dask.get, "threads", None])
def test_parts_in_memory_stay_on_this_thread_only_if_the_scheduler_is_synchronous(scheduler):
    with dask.config.set(scheduler=scheduler):
        threads = set(Chunks([1, 2, 3]).map(lambda _: threading.get_ident()))
    assert (threads == {threading.get_ident()}) == (scheduler not in ("threads", None))


def test_a_task_may_map_in_turn_even_with_one_worker():
    with dask.config.set(num_workers=1):
        totals = Chunks([1, 10]).map(lambda scale: Chunks([1, 2]).reduce(np.multiply, scale))
    assert list(totals) == [3, 30]


def test_a_cluster_is_active_only_while_computations_go_to_it():
    with Client(n_workers=1, processes=False, protocol="inproc", dashboard_address=None) as client:
        assert active_client() is client
        with dask.config.set(scheduler="threads"):
            assert active_client() is None
    assert active_client() is None
