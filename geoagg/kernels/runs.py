"""Values that were stored as runs."""

from numpy.typing import NDArray

from geoagg.kernels.compile import kernel


@kernel
def expand_runs(firsts: NDArray, lengths: NDArray, step: int, out: NDArray) -> None:
    """Write runs into `out`, each rising by `step` from its first value.

    NumPy's `repeat` would hold the GIL.
    """
    start = 0
    for run in range(len(lengths)):
        target = out[start : start + lengths[run]]
        first = firsts[run]
        for i in range(len(target)):
            target[i] = first + i * step
        start += lengths[run]
