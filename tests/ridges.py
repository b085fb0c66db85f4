"""Ridge functions along random directions, in either standard space."""

import numpy as np

import gas

SPACES = ["normal", "uniform"]
CONTINUOUS = {
    "exp": (1, lambda w: np.exp(w[0])),
    "wave": (1, lambda w: np.sin(3 * w[0])),
    "kink": (1, lambda w: np.maximum(w[0] - 0.5, 0)),
    "product": (2, lambda w: w[0] * w[1]),
    "weak square": (2, lambda w: 3 * w[0] + w[1] ** 2),
}
LINKS = CONTINUOUS | {
    "line": (1, lambda w: w[0]),
    "square": (1, lambda w: w[0] ** 2),
    "jump": (1, lambda w: 1.0 * (w[0] > 0)),
    "stairs": (1, lambda w: np.floor(w[0])),
    "jump and slope": (2, lambda w: (w[0] > 0) + w[1] / 2),
    "faint second": (2, lambda w: w[0] + 0.02 * w[1] ** 2),
}


def ridge(name, space="normal", d=10, sigma=0.0, seed=0):
    """A model of inputs with unit variance, and its true directions."""
    dim, link = LINKS[name]
    generator = np.random.default_rng(seed)
    truth = np.linalg.qr(generator.standard_normal((d, dim)))[0]

    def func(x):
        return link((x @ truth).T) + sigma * generator.standard_normal(len(x))

    return gas.Model(func, d if space == "normal" else [(-(3**0.5), 3**0.5)] * d), truth


def paper_basis(model, runs, dim, seed=0):
    """The paper's estimator with all of `runs` spent on B."""
    m1 = runs // (model.n_inputs + 1)
    return gas.global_active_subspace(model, m1=m1, gamma_m1=0, dim=dim, rng=seed).basis


def fresh_error(surrogate, model):
    x = model.sample(50_000, rng=1)
    y = model(x)
    return np.mean((surrogate(x) - y) ** 2) / y.var()
