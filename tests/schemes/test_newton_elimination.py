import jax
import numpy as np
import pytest

from jaxfrac.solvers.linear import solve_linear


@pytest.mark.parametrize("size", [4, 7, 10])
def test_elimination_pivots_and_keeps_the_sign_of_the_determinant(size):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(40, size, size)) * (1 - np.eye(size))
    matrices *= 10.0 ** random.integers(-8, 9, (40, 1, size))
    vectors = random.normal(size=(40, size))
    found, signs = jax.jit(jax.vmap(solve_linear))(matrices, vectors)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, vectors[..., None])[..., 0], 1e-9)
    np.testing.assert_array_equal(signs, np.linalg.slogdet(matrices)[0])


def test_a_singular_matrix_gives_no_finite_solution():
    assert not np.isfinite(solve_linear(jax.numpy.ones((5, 5)), jax.numpy.arange(5.0))[0]).all()
