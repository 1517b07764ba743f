import numpy as np
import pytest
from numpy.testing import assert_allclose

from funcreg.covariance.random_effects import Level, ModalEffects, RandomEffects, mode_roots

N, K = 60, 4
RNG = np.random.default_rng(0)
VISIT = RNG.permutation(np.arange(N) % 24)
CODES = {
    "visit": VISIT,
    "subject": VISIT // 3,
    "site": VISIT // 12,
    "item": np.arange(N) % 5,
    "day": np.arange(N) // 20,
}
# Each level's name, number of columns and rank.
DESIGNS = {
    "one": [("subject", 1, 3)],
    "nested": [("subject", 2, 5), ("site", 1, 2), ("visit", 1, 1)],
    "crossed": [("item", 2, 2), ("subject", 1, 3), ("day", 1, 2)],
    "both": [("day", 1, 1), ("visit", 2, 3), ("item", 1, 4), ("subject", 2, 2), ("site", 1, 1)],
    "an empty level": [("visit", 1, 0), ("subject", 1, 2), ("item", 2, 0)],
    "nothing": [("subject", 1, 0)],
}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
def test_against_one_dense_system(design, shared, monkeypatch):
    monkeypatch.setattr("funcreg._linalg.chunks.__defaults__", (150,))
    rng = np.random.default_rng(1)
    levels = [Level(name, CODES[name], rng.normal(size=(N, c))) for name, c, _ in DESIGNS[design]]
    roots = [rng.normal(size=(c, K, rank)) for _, c, rank in DESIGNS[design]]
    weights, own = rng.uniform(0.5, 2, N), rng.normal(size=(N, K, K))
    own = own @ own.mT
    if shared:
        effects, own = RandomEffects(levels, roots, (weights, own[0])), weights[:, None, None] * own[0]
    else:
        effects = RandomEffects(levels, roots, lambda rows, basis: basis.T @ own[rows] @ basis)
    parts = [
        np.einsum("ig,ia,akq->ikgq", np.eye(x.size)[x.codes], x.columns, root).reshape(N, K, -1)
        for x, root in zip(levels, roots, strict=True)
    ]
    b = np.concatenate(parts, axis=2)
    matrix = np.eye(b.shape[2]) + np.sum(b.mT @ own @ b, axis=0)
    inverse, basis = np.linalg.inv(matrix), effects.basis

    z, common = rng.normal(size=(N, 2)), rng.normal(size=(K, 3))
    scores = np.einsum("ip,kc->ikpc", z, common).reshape(N, K, 6)
    x = np.sum(b.mT @ scores, axis=0)
    halves = [effects.gather(rows, basis.T @ scores[rows]) for rows in (slice(7), np.arange(7, N))]
    assert_allclose(sum(halves), x, atol=1e-9)
    assert_allclose(effects.gather_products(z, basis.T @ common), x, atol=1e-9)

    half, u = effects.half_solve(x), effects.solve(x)
    assert_allclose(half.T @ half, x.T @ inverse @ x, atol=1e-8)
    assert_allclose(u, inverse @ x, atol=1e-9)
    assert effects.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert_allclose(effects.spread(u[:, 0]), b @ u[:, 0], atol=1e-9)
    assert [e.shape for e in effects.effects(u)] == [(6, x.size, x.width, K) for x in levels]

    assert_allclose(basis @ effects.curve_covariances(np.arange(N)) @ basis.T, b @ inverse @ b.mT, atol=1e-8)
    cuts = np.cumsum([part.shape[2] for part in parts])[:-1]
    assert_allclose(effects.degrees_of_freedom(), [np.sum(1 - d) for d in np.split(np.diag(inverse), cuts)])

    whitened = np.linalg.cholesky(matrix).T @ effects.draw(rng, 4000)
    assert_allclose(whitened @ whitened.T / 4000, np.eye(len(matrix)), atol=0.1)


@pytest.mark.parametrize("design", list(DESIGNS)[:-1])
def test_independent_modes_agree_with_one_system(design, monkeypatch):
    monkeypatch.setattr("funcreg._linalg.chunks.__defaults__", (150,))
    rng, modes, rows = np.random.default_rng(1), np.array([0, 1, 3]), np.arange(N)
    levels = [Level(name, CODES[name], rng.normal(size=(N, c))) for name, c, _ in DESIGNS[design]]
    full = [rng.normal(size=(c, K, rank)) for _, c, rank in DESIGNS[design]]
    roots = [mode_roots(root) for root in full]
    for root, whole in zip(roots, full, strict=True):
        assert_allclose(root @ root.mT, np.einsum("akq,bkq->kab", whole, whole), atol=1e-12)
    weights, information, scores = rng.uniform(0.5, 2, N), rng.uniform(1, 9, K), rng.normal(size=(N, K, 2))
    modal = ModalEffects(levels, roots, weights, information, modes)
    dense = [np.einsum("kaq,kl->aklq", x, modal.basis).reshape(x.shape[1], K, -1) for x in roots]
    single = RandomEffects(levels, dense, (weights, np.diag(information)))
    found, expected = (x.effects(x.solve(x.gather(rows, x.basis.T @ scores))) for x in (modal, single))
    for first, second in zip(found, expected, strict=True):
        assert_allclose(first, second, atol=1e-9)
    assert modal.logdet == pytest.approx(single.logdet)
    assert_allclose(modal.degrees_of_freedom(), single.degrees_of_freedom())
    covariances = single.basis @ single.curve_covariances(rows) @ single.basis.T
    assert_allclose(modal.curve_variances(rows), covariances[:, modes, modes], atol=1e-9)
