import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from funcreg.basis import make_basis
from funcreg.basis.smoother import Smoother
from funcreg.exceptions import DataError

KINDS = ["bspline", "fourier", "gaussian"]
LAYOUTS = ["complete", "gaps", "own"]
FINE = np.linspace(0, 1, 101)
SPREADS = 1 / np.arange(1, 5)


def waves(t):
    return np.cos(np.pi * t[..., None] * np.arange(4) + np.arange(4)) * SPREADS


def trend(t):
    return 3 * np.sin(5 * t)


def curves(layout, n=30, m=20, noise=0.1, seed=0):
    """Return values, grid and the noiseless curves on FINE."""
    rng = np.random.default_rng(seed)
    grid = np.sort(rng.random((n, m))) if layout == "own" else np.linspace(0, 1, m)
    scores = rng.normal(size=(n, 4))
    values = trend(grid) + (waves(grid) @ scores[..., None])[..., 0] + noise * rng.normal(size=(n, m))
    if layout != "complete":
        gaps = rng.random((n, m)) < 0.3
        gaps[np.arange(n), rng.integers(m, size=n)] = False
        values[gaps] = np.nan
        if layout == "own":
            grid[gaps] = np.nan
    return values, grid, trend(FINE) + scores @ waves(FINE).T


def splines(size=20):
    return make_basis("bspline", size, (0, 1))


def smooth(values, grid, basis, **options):
    return Smoother.fit(values, grid, basis, **options).coefficients(values, grid)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("presmooth", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_moments_are_those_of_the_coefficients_and_inputs_are_kept(layout, presmooth):
    values, grid, _ = curves(layout, n=50, m=40)
    values.flags.writeable = grid.flags.writeable = False
    smoother = pickle.loads(pickle.dumps(Smoother.fit(values, grid, splines(5), presmooth=presmooth)))
    coefficients = smoother.coefficients(values, grid)
    assert_allclose(smoother.mean, coefficients.mean(axis=0), atol=1e-10)
    assert_allclose(smoother.covariance, np.cov(coefficients.T, ddof=0), atol=1e-10)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_without_presmoothing_it_is_least_squares(layout):
    values, grid, _ = curves(layout, m=40)
    basis = splines(5)
    expected = [
        np.linalg.lstsq(basis(t[~np.isnan(y)]), y[~np.isnan(y)])[0]
        for y, t in zip(values, np.broadcast_to(grid, values.shape), strict=True)
    ]
    assert_allclose(smooth(values, grid, basis, presmooth=False), expected, atol=1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_least_squares_refuses_too_few_points(layout):
    with pytest.raises(DataError, match=r"'temp' has too few points.*Lower k"):
        Smoother.fit(*curves(layout)[:2], splines(21), presmooth=False, name="temp")


@pytest.mark.parametrize("trained", LAYOUTS)
@pytest.mark.parametrize("new", LAYOUTS)
def test_a_curve_alone_on_its_own_times_is_as_in_a_batch(trained, new):
    smoother = Smoother.fit(*curves(trained)[:2], splines())
    values, grid, truth = curves(new, seed=1)
    batch = smoother.coefficients(values, grid)
    assert rms(batch @ smoother.basis(FINE).T - truth) < 0.12
    for y, t, expected in zip(values, np.broadcast_to(grid, values.shape), batch, strict=True):
        seen = np.flatnonzero(~np.isnan(y))[::-1]
        assert_allclose(smoother.coefficients(y[None, seen], t[seen])[0], expected, atol=1e-7)


@pytest.mark.parametrize("presmooth", [True, False])
@pytest.mark.parametrize("trained", LAYOUTS)
@pytest.mark.parametrize("m", [40, 14, 57])
def test_linear_map_gives_the_coefficients(trained, m, presmooth):
    smoother = Smoother.fit(*curves(trained, m=40)[:2], splines(6), presmooth=presmooth)
    values, grid, _ = curves("complete", m=m, seed=1)
    matrix, offset = smoother.linear_map(grid)
    own_times = np.tile(grid, (len(values), 1))
    assert_allclose(values @ matrix + offset, smoother.coefficients(values, own_times), atol=1e-8)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from(KINDS),
    st.sampled_from([1e-9, -3.0, 1e7]),
    st.floats(-1e3, 1e3),
    st.floats(0.1, 1e4),
    st.integers(0, 99),
)
def test_order_units_and_origins_do_not_matter(layout, kind, unit, origin, length, seed):
    values, grid, _ = curves(layout, seed=seed)
    expected = smooth(values, grid, make_basis(kind, 20, (0, 1)))[::-1]
    times = 1990 + length * (grid[::-1] if layout == "own" else grid)
    moved = smooth(unit * (values[::-1] + origin), times, make_basis(kind, 20, (1990, 1990 + length))) / unit
    assert_allclose(moved - moved.mean(axis=0), expected - expected.mean(axis=0), atol=1e-5)


def test_the_subsample_of_many_curves_ignores_their_order_and_units():
    values, grid, _ = curves("gaps", n=1500, m=8)
    order = np.random.default_rng(0).permutation(1500)
    expected = 5 - 2 * smooth(values, grid, splines(8))[order]
    assert_allclose(smooth(5 - 2 * values[order], grid, splines(8)), expected, atol=1e-7)


@pytest.mark.parametrize(("n", "m", "allowance"), [(28, 25, 1.4), (300, 6, 1.15)])
def test_sparse_curves_come_close_to_the_true_conditional_mean(n, m, allowance):
    values, grid, truth = curves("own", n, m, noise=0.3)
    design, centred = np.nan_to_num(waves(grid)), np.nan_to_num(values - trend(grid))
    scores = np.linalg.solve(design.mT @ design + 0.09 * np.eye(4), design.mT @ centred[..., None])[..., 0]
    best = rms(trend(FINE) + scores @ waves(FINE).T - truth)
    assert rms(smooth(values, grid, splines(40)) @ splines(40)(FINE).T - truth) < allowance * best


@pytest.mark.parametrize("trained", ["complete", "gaps"])
def test_a_rough_feature_is_kept_and_filled_from_other_curves(trained):
    values, grid, _ = curves("complete", n=100, noise=0.01)
    values += np.random.default_rng(1).normal(size=(100, 1)) * 0.3 * np.cos(np.arange(20) * np.pi / 2)
    gappy = np.where(np.isnan(curves("gaps", n=100)[0]), np.nan, values)
    smoother = Smoother.fit(values if trained == "complete" else gappy, grid, splines())
    complete = smoother.coefficients(values, grid) @ splines()(grid).T
    assert rms(complete - values) < 0.03
    assert rms(smoother.coefficients(gappy, grid) @ splines()(grid).T - complete) < 0.02


def test_one_missing_point_changes_little():
    values, grid, _ = curves("complete", m=60)
    smoother = Smoother.fit(values, grid, splines(40))
    complete = smoother.coefficients(values, grid)
    values[:, 30] = np.nan
    assert rms((smoother.coefficients(values, grid) - complete) @ splines(40)(FINE).T) < 0.015


@pytest.mark.parametrize("size", [40, 60])
def test_a_hole_in_the_grid_or_a_large_basis_is_stable(size):
    values, grid, truth = curves("complete", m=40, noise=0.01)
    for kept in (grid >= 0, np.abs(grid - 0.5) > 0.1):
        assert rms(smooth(values[:, kept], grid[kept], splines(size)) @ splines(size)(FINE).T - truth) < 0.05


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "m", "size"), [(1, 9, 9), (2, 30, 40), (40, 1, 5), (9, 2, 2), (9, 5, 1)])
def test_tiny_samples_and_single_points_stay_in_range(kind, layout, n, m, size):
    basis = make_basis(kind, size, (0, 1))
    smoother = Smoother.fit(*curves(layout, n, m, noise=0)[:2], basis)
    assert np.abs(basis(FINE) @ smoother.mean).max() < 10
    assert np.abs(smoother.coefficients(np.array([[1.0]]), np.array([0.37])) @ basis(FINE).T).max() < 15


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("spread", [0, 1])
def test_flat_curves_stay_flat(layout, spread):
    values, grid, _ = curves(layout)
    heights = 7 + spread * np.arange(30.0)[:, None]
    smoother = Smoother.fit(0 * values + heights, grid, splines())
    assert_allclose(smoother.coefficients(0 * values + heights, grid), np.tile(heights, 20), atol=1e-2)
    assert_allclose(smoother.coefficients(np.array([[7.0]]), np.array([0.37])), 7, atol=1e-2)


def test_an_empty_column_and_a_late_gap():
    values, grid, truth = curves("complete", n=4000)
    values[-1, 3] = np.nan
    expected = smooth(values, grid, splines(6))
    assert rms(expected @ splines(6)(FINE).T - truth) < 0.1
    padded = np.column_stack([values, np.full(4000, np.nan)])
    assert_allclose(smooth(padded, np.append(grid, 0.5), splines(6)), expected, atol=1e-8)


def test_a_memory_map_is_read_in_chunks(tmp_path):
    values, grid, _ = curves("complete", n=20_000, m=50)
    np.save(tmp_path / "x.npy", values.astype(np.float32))
    mapped, basis = np.load(tmp_path / "x.npy", mmap_mode="r"), splines()
    tracemalloc.start()
    smoother = Smoother.fit(mapped, grid, basis)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 2
    assert_array_equal(smoother.mean, Smoother.fit(np.array(mapped, dtype=float), grid, basis).mean)
