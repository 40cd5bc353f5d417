"""A whole fractional logit, with errors, beside L-BFGS on the same likelihood in NumPy and JAX.

The peers compute no errors. Times are the best of three for geoagg, after its kernels are
compiled; JAX's compilation is not counted either.
"""

import argparse
import time

import dask
import numpy as np
import pandas as pd
from scipy import optimize

import geoagg


def simulate(n_pixels, n_units, n_classes, n_terms=8):
    random = np.random.default_rng(n_classes)
    unit = np.sort(random.integers(n_units, size=n_pixels))
    by_unit = random.standard_normal((n_terms - 1, n_units), np.float32)
    layers = by_unit[:, unit] + 0.7 * random.standard_normal((n_terms - 1, n_pixels), np.float32)
    frame = pd.DataFrame({f"x{i}": layer for i, layer in enumerate(layers)})
    frame = frame.assign(county=unit, size=random.uniform(0.5, 1, n_pixels))
    plain = Plain(frame, None)
    means = plain.unit_shares(random.normal(0, 0.4, (n_classes - 1, n_terms)))[1]
    shares = np.array([random.dirichlet(100 * mean) for mean in means.T])
    return frame, pd.DataFrame(shares[:, 1:]).add_prefix("crop")


class Plain:
    """The likelihood and its analytic gradient, vectorised in NumPy."""

    def __init__(self, frame, shares):
        self.design = np.vstack([np.ones(len(frame)), frame.filter(like="x").to_numpy().T])
        self.unit = frame["county"].to_numpy()
        self.starts = np.flatnonzero(np.diff(self.unit, prepend=-1))
        self.weight = frame["size"].to_numpy() / np.bincount(self.unit, frame["size"])[self.unit]
        if shares is not None:
            self.observed = np.vstack([1 - shares.sum(axis=1), shares.T])
            self.start = np.zeros(shares.shape[1] * len(self.design))

    def unit_shares(self, coefficients):
        odds = np.ones((len(coefficients) + 1, len(self.unit)))
        np.exp(coefficients @ self.design, out=odds[1:])
        odds /= odds.sum(0)
        return odds, np.add.reduceat(odds * self.weight, self.starts, axis=1)

    def __call__(self, point):
        shares, fitted = self.unit_shares(point.reshape(-1, len(self.design)))
        pull = (self.observed / fitted).take(self.unit, axis=1) * shares
        residual = (pull[1:] - shares[1:] * pull.sum(0)) * self.weight
        return -(self.observed * np.log(fitted)).sum(), -(residual @ self.design.T).ravel()


def in_jax(plain):
    import jax

    jax.config.update("jax_enable_x64", True)
    data = [jax.numpy.asarray(a) for a in (plain.design.T, plain.weight, plain.unit)]

    def loss(point, design, weight, unit):
        index = design @ point.reshape(-1, design.shape[1]).T
        shares = jax.nn.softmax(jax.numpy.pad(index, ((0, 0), (1, 0)))) * weight[:, None]
        fitted = jax.ops.segment_sum(shares, unit, len(plain.starts), indices_are_sorted=True)
        return -(plain.observed.T * jax.numpy.log(fitted)).sum()

    compiled = jax.jit(jax.value_and_grad(loss)).lower(plain.start, *data).compile()
    return lambda point: tuple(map(np.asarray, compiled(point, *data)))


def lbfgs(objective, start):
    """Stops when it is within about 1e-4 of the answer, which is looser than geoagg."""
    options = {"ftol": 1e-12, "gtol": 1e-3}
    return optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


def timed(function, repeats=1):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def compare(n_pixels, n_units, n_classes):
    frame, shares = simulate(n_pixels, n_units, n_classes)
    formula = " + ".join(frame.filter(like="x"))
    ds = geoagg.from_frame(frame, unit="county", area="size")

    def fit():
        return geoagg.FractionalLogit(formula, ds, shares).fit()

    fit()
    ours, result = timed(fit, 3)
    with dask.config.set(num_workers=1):
        alone, _ = timed(fit, 3)
    row = {"classes": n_classes, "geoagg s": ours, "1 thread / 2": alone / ours}
    plain = Plain(frame, shares)
    for name, objective in (("NumPy", plain), ("JAX", in_jax(plain))):
        seconds, point = timed(lambda objective=objective: lbfgs(objective, plain.start))
        np.testing.assert_allclose(point, result.params, atol=1e-3)
        row |= {f"{name} s": seconds, f"{name} / geoagg": seconds / ours}
    return row | one_pass(result, plain)


def one_pass(result, plain):
    """A pass for the value and gradient beside one that only reads the same arrays."""
    likelihood, point = result._refitter.likelihood, result._refitter.optimum.point
    passing, _ = timed(lambda: likelihood._sums(likelihood.blocks, point), 5)
    reading, _ = timed(lambda: list(likelihood.blocks.map(read_block)), 5)
    return {"pass ns/pixel": 1e9 * passing / len(plain.unit), "pass / read": passing / reading}


def read_block(block):
    return [values.max() for values in (block.area, *block.terms[1:])]  # no intercept is stored


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--classes", type=int, nargs="+", default=[4, 2, 12])
    options = parser.parse_args()
    size = (100_000, 200) if options.quick else (5_000_000, 2_000)
    rows = [compare(*size, n_classes) for n_classes in options.classes]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
