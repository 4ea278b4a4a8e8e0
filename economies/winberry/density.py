"""The exponential-family density that has given moments, on the nodes of a quadrature rule."""

from typing import Any

import numpy as np

from agentkit.numerics.compiled import Array
from economies.perturbation.taylor import order_of, value_of


def probabilities(weights: Array, gaps: Any) -> Any:
    """p ∝ weights exp(gaps g) by (state, node), with g such that `gaps`, by (state, node, moment), have mean zero.

    Where no g does that, the result has other moments. Any derivatives that `gaps` carry are passed on.
    """
    G = value_of(gaps)
    p = fitted = _tilted(weights, G, coefficients(weights, G))
    # The implicit function theorem: each further Newton step is exact to one more order. G may stand for gaps in
    # the exponent, since both span the same polynomials.
    step = 0.0
    for _ in range(order_of(gaps)):
        step = step - (_inverse_covariance(fitted, G) * (p[..., None] * gaps).sum(axis=1)[:, None]).sum(axis=2)
        p = fitted * np.exp((G * step[:, None]).sum(axis=2))
        p = p / p.sum(axis=1, keepdims=True)
    return p


def coefficients(weights: Array, G: Array) -> Array:
    """The g that minimises the convex function log Σ weights exp(G g), by Newton's method, for all states at once."""
    g = np.zeros(G.shape[::2])
    lengths = 2.0 ** -np.arange(24)
    if not np.isfinite(G).all():
        return g
    for _ in range(100):
        p = _tilted(weights, G, g)
        slope = p[:, None] @ G
        step = -(slope @ _inverse_covariance(p, G))
        decrement = -(step * slope).sum(axis=(1, 2))
        trials = g[:, None] + lengths[:, None] * step
        levels = np.logaddexp.reduce(trials @ G.mT + np.log(weights), axis=2)
        g = trials[range(len(g)), np.where(decrement < 1e-10, 0, levels.argmin(axis=1))]
        if ((decrement < 1e-18) | (levels.min(axis=1) < np.log(weights.min()))).all():
            break
    return g


def _tilted(weights: Array, G: Array, g: Array) -> Array:
    exponent = (G @ g[..., None])[..., 0]
    p = weights * np.exp(exponent - exponent.max(axis=1, keepdims=True))
    return p / p.sum(axis=1, keepdims=True)


def _inverse_covariance(p: Array, G: Array) -> Array:
    root = np.linalg.pinv(np.sqrt(p)[..., None] * (G - p[:, None] @ G), 1e-12)
    return root @ root.mT
