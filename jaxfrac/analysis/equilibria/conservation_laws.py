"""The totals that a model conserves: weights w for which w·f is 0 everywhere."""

import numpy as np
from jaxtyping import Float, Int

Weights = Float[np.ndarray, "point total state"]  # A point with fewer totals has rows of zeros.
ByState = Float[np.ndarray, "*point state"]
Samples = Float[np.ndarray, "point sample state"]
NO_ORDER = 100  # above that of any state or integral


@np.errstate(all="ignore")
def may_conserve(f: Samples, terms: Samples) -> bool:
    """Say whether any point may have a total. As many samples as states can rule that out."""
    states, scaled = f.shape[2], np.nan_to_num(f / largest(terms, 1), posinf=0, neginf=0)
    return (np.linalg.matrix_rank(scaled, 1e3 * states * np.finfo(f.dtype).eps) < states).any()


def conserved(f: Samples, terms: Samples) -> Weights:
    """Return the weights that cancel all samples of f, up to the rounding of its `terms`."""
    eps, states = np.finfo(f.dtype).eps, f.shape[2]
    sound = (terms < np.finfo(f.dtype).max ** 0.5).all(axis=2, keepdims=True)
    f, terms = (np.where(sound, x, 0).astype(float) for x in (f, terms))
    units = np.ones((len(f), 1, states))
    for _ in range(4):  # Make each sample and each state count alike, whatever its units.
        rows = largest(terms * units, 2)
        units /= largest(terms * units / rows, 1)
    _, singular, basis = np.linalg.svd(f * units / rows, full_matrices=False)
    noise = 20 * eps * np.maximum(singular[:, :1], 1)
    null = (singular <= noise) & (sound.sum(axis=1) > states)
    basis = (basis * null[..., None])[:, ::-1][:, : null.sum(axis=1).max()]
    weights = echelon(basis, np.ones(states))[0]
    blur = noise / np.where(null, 1, singular).min(axis=1, keepdims=True)
    return np.where(np.abs(weights) > np.minimum(blur, 1e-3)[..., None], weights, 0) * units


def echelon(
    weights: Weights, sizes: ByState, order: ByState | float = 1
) -> tuple[Weights, Int[np.ndarray, "point total state"]]:
    """Recombine the totals, so that each has a state to itself. Mark those by a 1.

    It is the largest of those of the least order.
    """
    weights, own, points = weights.copy(), np.zeros(weights.shape, int), np.arange(len(weights))
    for i in range(weights.shape[1]):
        least = order == np.where(weights[:, i] != 0, order, NO_ORDER).min(axis=1, keepdims=True)
        state = (least * np.abs(weights[:, i]) * (np.nan_to_num(sizes) + 1e-200)).argmax(axis=1)
        pivot = weights[points, i, state]
        row = weights[:, i] / np.where(pivot == 0, 1, pivot)[:, None]
        rest = weights - weights[points, :, state][..., None] * row[:, None]
        weights = np.where(np.abs(rest) > 1e-10 * np.abs(weights), rest, 0)
        weights[:, i], own[points, i, state] = row, pivot != 0
    return weights, own


def largest(values: Float[np.ndarray, "..."], axis: int) -> Float[np.ndarray, "..."]:
    """Return the largest sizes along an axis as divisors: 1 where all are 0."""
    sizes = np.abs(np.moveaxis(values, axis, 0), order="C").max(axis=0)  # An inner axis is slow.
    return np.expand_dims(np.where(sizes == 0, 1, sizes), axis)
