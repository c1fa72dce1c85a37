"""One BLAS thread while small matrices are factorised, which is several times faster."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

from threadpoolctl import threadpool_limits

_turn = RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, and only its setter can lift it. So threads take turns."""
    with _turn, threadpool_limits(limits=1, user_api="blas"):
        yield
