import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.integrate import quad_vec

from funcreg.basis import make_basis
from funcreg.basis.cosine import CosineBasis
from funcreg.basis.modes import find_modes
from funcreg.exceptions import ModelError

KINDS = ["bspline", "fourier", "gaussian"]
GRIDS = {"odd": np.linspace(1, 3, 21), "even": np.linspace(1, 3, 20), "uneven": np.geomspace(1, 3, 23)}


@pytest.fixture(
    params=[(kind, size, period) for kind in KINDS for size in (1, 2, 3, 4, 7) for period in (None, 4)],
    ids=str,
)
def basis(request):
    kind, size, period = request.param
    return make_basis(kind, size, (2, 5), period)


def integrate(function, lo, hi):
    return quad_vec(
        function, lo, hi, epsrel=1e-9, points=[2.75, 3.5, 4.25, *(2 + np.arange(7) * 4 / 7), 3, 4, 5]
    )[0]


def test_gram_and_integral_match_adaptive_quadrature(basis):
    assert_allclose(basis.gram, integrate(lambda t: np.outer(basis(t), basis(t)), *basis.domain), atol=1e-8)
    assert_allclose(basis.integral(4.1), integrate(basis, 2, 4.1), atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_roughness_matches_finite_differences(basis, order):
    steps = 4000
    slopes = np.diff(basis(np.linspace(*basis.domain, steps + 1)), order, axis=0) * steps**order
    expected = slopes.T @ slopes / steps
    assert_allclose(basis.roughness(order), expected, atol=5e-3 * expected.max() + 1e-9)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_splines_integrate_a_cubic_exactly(grid):
    basis = make_basis("bspline", 9, (1, 3))
    w = np.linalg.lstsq(basis(grid), grid**3)[0]
    assert_allclose(w @ basis.gram @ w, (3**7 - 1) / 7)
    assert_allclose(basis.integral(grid) @ w, (grid**4 - 1) / 4, atol=1e-12)
    assert_allclose(w @ basis.roughness(1) @ w, 2 * 9 * (3**5 - 1) / 5)
    assert_allclose(w @ basis.roughness(2) @ w, 2**3 * 12 * (3**3 - 1))


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_fourier_integrates_a_wave_exactly(grid):
    basis = make_basis("fourier", 6, (1, 3))
    w = np.linalg.lstsq(basis(grid), 1 + np.sin(np.pi * grid))[0]
    assert_allclose(w @ basis.gram @ w, 3)
    assert_allclose(basis.integral(grid) @ w, grid - 1 - (np.cos(np.pi * grid) + 1) / np.pi, atol=1e-12)


@pytest.mark.parametrize("size", [2, 7, 12])
def test_cosines_are_the_discrete_transform_with_exact_integrals(size):
    basis = CosineBasis(size, (2.0, 5.0))
    assert_allclose(basis(np.linspace(2, 5, size)), size**0.5 * dct(np.eye(size), norm="ortho"), atol=1e-12)
    assert_allclose(basis.integral(4.1), integrate(basis, 2, 4.1), atol=1e-8)
    # Over half a step more at each end, a wave of j half periods has this mean squared slope.
    frequencies = np.pi * np.arange(size) * (size - 1) / size
    assert_allclose(basis.roughness(1), np.diag(frequencies**2))
    values = basis(3 + 3e-4 * np.arange(-1, 2))
    assert_allclose(np.diff(values, 2, axis=0)[0] / 1e-8, -(frequencies**2) * values[1], atol=1e-2)


@pytest.mark.parametrize("times", [None, tuple(GRIDS["uneven"])])
def test_modes_are_orthonormal_and_ordered_by_their_oscillations(times):
    basis = make_basis("bspline", 9, (1, 3))
    modes, fine = find_modes(basis, times), np.linspace(1, 3, 4001)
    values = modes.of(basis(np.array(times) if times else (fine[1:] + fine[:-1]) / 2))
    assert_allclose(values.T @ values / len(values), np.eye(9), atol=1e-4)
    assert np.array_equal(np.count_nonzero(np.diff(modes.of(basis(fine)) > 0, axis=0), axis=0), np.arange(9))
    assert_allclose(modes.roughness[:2], [0, 1])
    assert np.all(np.diff(modes.roughness) > 0)


def test_gaussian_centres_and_width():
    t = np.linspace(0, 3, 7)
    expected = np.exp(-((t[:, None] - np.arange(-1, 5)) ** 2) / (2 * (2 / 3) ** 2))
    assert_allclose(make_basis("gaussian", 6, (0, 3))(t), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_twelve_months_have_period_twelve(kind):
    basis, months = make_basis(kind, 12, (1, 12), 12), np.arange(1, 13)
    assert basis.domain == (1, 13)
    assert np.linalg.cond(basis(months)) < 10
    assert_allclose(basis(months - 24), basis(months), atol=1e-12)
    assert_allclose(basis(13 - 1e-9), basis(1), atol=1e-7)
    one = np.linalg.solve(basis(months), np.ones(12))
    assert_allclose(basis.integral([13, 25, -11]) @ one, [12, 24, -12], rtol=1e-3)


def test_difference_penalties():
    w = np.array([1.0, 4, 9, 16, 25])
    assert w @ make_basis("bspline", 5, (0, 1)).penalty(2) @ w == 12
    assert w @ make_basis("gaussian", 5, (0, 1), 1).penalty(1) @ w == 9 + 25 + 49 + 81 + 24**2
    fourier = make_basis("fourier", 4, (0, 1)).penalty(1)
    assert_allclose(fourier / fourier[1, 1], np.diag([0, 1, 1, 4]))
    assert not any(make_basis(kind, 2, (0, 1), 1).penalty(2).any() for kind in KINDS)


def test_shapes_gaps_and_rounding(basis):
    t = np.array([[2 - 1e-14, np.nan], [3, 5 + 1e-14]])
    assert basis(t).shape == basis.integral(t).shape == (2, 2, basis.size)
    assert basis([]).shape == (0, basis.size)
    assert_allclose([basis(t)[0, 1], basis.integral(t)[0, 1]], 0, atol=1e-15)
    assert_allclose(basis(t)[[0, 1], [0, 1]], basis([2, 5]), atol=1e-10)


def test_rebuilds_from_fields_and_pickle(basis):
    values = basis([2.5, 4])
    for copy in (type(basis)(**dataclasses.asdict(basis)), pickle.loads(pickle.dumps(basis))):
        assert_allclose(copy([2.5, 4]), values)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.sampled_from(KINDS), st.integers(1, 40), st.floats(-1e3, 1e3), st.floats(0.01, 1e6))
def test_units_and_origin_of_time_do_not_matter(kind, size, lo, length):
    unit, moved = make_basis(kind, size, (0, 1)), make_basis(kind, size, (lo, lo + length))
    u = np.linspace(0, 1, 11)
    assert_allclose(moved(lo + length * u), unit(u), atol=1e-7)
    assert_allclose(moved.gram / length, unit.gram, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bsplines", 5, (0, 1)), "Did you mean 'bspline'"),
        ((["fourier"], 5, (0, 1)), "Unknown basis"),
        *[(("bspline", size, (0, 1)), "whole number") for size in (0, 2.5, True, "4")],
        *[(("bspline", 5, domain), "range of times") for domain in ((1, 1), (2, 1), (0, np.nan))],
        *[(("bspline", 5, (0, 1), period), "positive number") for period in (0, np.nan, np.inf, "1", True)],
        (("fourier", 5, (1, 12), 10), "shorter than"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ModelError, match=message):
        make_basis(*arguments)
