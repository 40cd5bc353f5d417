"""The weights of a blend's components, from their errors on units that were left out.

With S(w) the squared error of the mean under weights w, as a fraction of smoothing's and averaged
over classes, w has the likelihood S(w)^(-n / 2). The weights are its mean under a flat prior, so
they are equal until the figures say otherwise.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import special

from geoagg.models.spatial.held_out import HeldOut

# Predicting whole units is only a guide to the detail inside them, however many there are.
_MOST_EVIDENCE = 20
_STEPS = 60


def stacking_weights(by_class: Sequence[Sequence[HeldOut]]) -> NDArray:
    """A weight for each component, given for each class the errors of all components."""
    size = len(by_class[0])
    products = []
    count = 0
    for of_class in by_class:
        plain = of_class[0].without_layers
        errors = np.array([fit.errors for fit in of_class])
        if plain.any():
            products.append(errors @ errors.T / (plain @ plain))
            count = max(count, len(plain))
    if not products:
        return np.full(size, 1 / size)
    steps = np.array(list(product(range(_STEPS + 1), repeat=size - 1)), int)
    grid = np.c_[steps, _STEPS - steps.sum(1)][steps.sum(1) <= _STEPS] / _STEPS
    squares = np.einsum("ga,ab,gb->g", grid, np.mean(products, 0), grid).clip(1e-300)
    return special.softmax(-min(count, _MOST_EVIDENCE) / 2 * np.log(squares)) @ grid
