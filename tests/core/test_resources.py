from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from cyclicdist.core.resources import one_blas_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_has_one_thread_until_the_last_holder_leaves_whichever_threads_they_are_on():
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before, first, last = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        pool.submit(last.__enter__).result()
        first.__exit__(None, None, None)
        held = blas_threads()
        pool.submit(last.__exit__, None, None, None).result()
        assert held == {1} and blas_threads() == before
        with one_blas_thread():  # and the pool's thread, which lives on, does not stand in the way
            assert blas_threads() == {1}
