"""The studies in batched NumPy, written for speed and with nothing from spade-jax.

Each draws the rows of a block of data sets, solves each for the whole grid at once, and returns
SPADE's loss (or cross-validation's) with a row per replication and a column per grid point. The
other methods are scored too, so that the work matches the engine's.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

BLOCK = 128  # small enough to stay in cache
ALPHA = 0.05
ROWS, SIZE, KEPT = 80, 16, 6
DELTAS = np.linspace(0, 1, 21)
FOLDS, PENALTIES = 5, np.logspace(-2, 4, 14)
GAMMAS = np.array([0.0, 0.02, 0.04, 0.06, 0.1, 0.2, 0.3, 0.5, 0.8])
LEVELS = np.array([0.05, 0.1, 0.15, 0.2, 0.3])


def plain_prototype(rng: np.random.Generator) -> np.ndarray:
    """The usual way to batch it: a response for every delta, solved as right-hand sides."""
    Phi, truths = rng.standard_normal((BLOCK, ROWS, SIZE)), _unit_step(rng)[..., None] * DELTAS
    z = Phi @ truths + rng.standard_normal((BLOCK, ROWS, 1))
    gram, moments = Phi.mT @ Phi, Phi.mT @ z
    free, hard = np.linalg.solve(gram, moments), np.zeros_like(truths)
    hard[:, :KEPT] = np.linalg.solve(gram[:, :KEPT, :KEPT], moments[:, :KEPT])
    residuals, block = z - Phi @ free, free - hard
    f = _dots(block, gram @ block) / _dots(residuals, residuals) * (ROWS - SIZE) / (SIZE - KEPT)
    return _losses(hard - truths, block, f, SIZE - KEPT, ROWS - SIZE)["spade"]


def prototype(rng: np.random.Generator) -> np.ndarray:
    """With the engine's own saving: two right-hand sides serve every delta."""
    data, step = rng.standard_normal((BLOCK, ROWS, SIZE + 1)), _unit_step(rng)
    return _sweep(data.mT @ data, step, ROWS, KEPT, DELTAS)["spade"]


def plain_cv(rng: np.random.Generator) -> np.ndarray:
    """A batched solve for every fold and penalty, with two right-hand sides for every delta."""
    folds, training, step = _folded(rng)
    ridges = PENALTIES[:, None, None] * np.diag(np.arange(SIZE) >= KEPT)
    gram, pulls = training[:, :, None, :SIZE], -ridges @ step[:, None, None, :, None]
    right = np.concatenate(np.broadcast_arrays(gram[..., SIZE:], pulls), axis=-1)
    errors = np.linalg.solve(gram[..., :SIZE] + ridges, right)
    return _tuned_loss(folds, errors[..., 0].mT, errors[..., 1].mT)


def prototype_with_cv(rng: np.random.Generator) -> np.ndarray:
    """One eigendecomposition per fold serves every penalty and every delta."""
    folds, training, step = _folded(rng)
    coupling = np.linalg.solve(training[..., :KEPT, :KEPT], training[..., :KEPT, KEPT:])
    schur = training[..., KEPT:, KEPT:] - training[..., KEPT:, :KEPT] @ coupling
    values, vectors = np.linalg.eigh(schur[..., :-1, :-1])
    gain = 1 / (values[..., None] + PENALTIES)
    from_noise = (vectors.mT @ schur[..., :-1, -1:]) * gain
    from_step = (vectors.mT @ step[:, None, KEPT:, None]) * (-PENALTIES * gain)
    lift = np.concatenate([-coupling[..., :-1] @ vectors, vectors], axis=-2)
    noise, signal = lift @ from_noise, lift @ from_step
    noise[..., :KEPT, :] += coupling[..., -1:]
    return _tuned_loss(folds, noise, signal)


def duffing(rng: np.random.Generator, samples: int = 500, sigma: float = 0.25) -> np.ndarray:
    """Both equations share their ten terms, so one small Gram matrix gives the whole one."""
    data = np.empty((BLOCK, 12, samples))
    _monomials(*rng.uniform(-HALF_WIDTH, HALF_WIDTH, (2, BLOCK, samples)), out=data)
    data[:, 10:] = sigma * rng.standard_normal((BLOCK, 2, samples))
    small, gram = data @ data.mT, np.zeros((BLOCK, 21, 21))
    gram[:, :10, :10] = gram[:, 10:20, 10:20] = small[:, :10, :10]
    gram[:, 20, :20] = gram[:, :20, 20] = small[:, 10:, :10].reshape(BLOCK, 20)
    gram[:, 20, 20] = small[:, 10, 10] + small[:, 11, 11]
    step = np.broadcast_to(DAMPING, (BLOCK, 20))
    losses = _sweep(AXES.T @ gram @ AXES, step, 2 * samples, 14, GAMMAS)
    return {name: np.sqrt(loss) for name, loss in losses.items()}["spade"]


def subset(rng: np.random.Generator, rows: int = 160, spread: float = 0.42) -> np.ndarray:
    """Six laws on two coefficients each, after four free ones. The first three laws are false."""
    data, truth = rng.standard_normal((BLOCK, rows, 17)), np.zeros((BLOCK, 16, 1))
    truth[:, :10] = spread * rng.standard_normal((BLOCK, 10, 1))
    gram = data.mT @ data
    inverse, noise = np.linalg.inv(gram[:, :16, :16]), gram[:, :16, 16:]
    free = truth + inverse @ noise
    sigma2 = (gram[:, 16, 16] - (noise * (free - truth)).sum(axis=(1, 2))) / (rows - 16)

    first, second = np.arange(4, 16, 2), np.arange(5, 16, 2)
    a, b, c = inverse[:, first, first], inverse[:, first, second], inverse[:, second, second]
    x, y = free[:, first, 0], free[:, second, 0]
    f = (c * x * x - 2 * b * x * y + a * y * y) / (a * c - b * b) / (2 * sigma2[:, None])
    p = special.fdtrc(2, rows - 16, f)[:, None]
    ordered = np.sort(p)
    passing = np.where(ordered <= LEVELS[:, None] * np.arange(1, 7) / 6, ordered, -1)
    weight = np.repeat((p <= passing.max(-1, keepdims=True)) * _stein(f)[:, None], 2, axis=-1)

    spread_of_laws, imposed = inverse[:, None, 4:, 4:], weight == 0
    system = np.where(imposed[..., None] & imposed[..., None, :], spread_of_laws, np.eye(12))
    forces = np.linalg.solve(system, (free[:, None, 4:, 0] * imposed)[..., None])[..., 0]
    laws = (free[:, 4:] - inverse[:, 4:, 4:] @ forces.mT) * weight.mT
    moment = noise + gram[:, :16, :16] @ truth
    laws = np.concatenate([np.zeros((BLOCK, 12, 1)), laws], axis=-1)  # the hard fit goes first
    rest = np.linalg.solve(gram[:, :4, :4], moment[:, :4] - gram[:, :4, 4:16] @ laws)
    np.linalg.solve(gram[:, :10, :10], noise[:, :10])  # the oracle
    return ((np.concatenate([rest, laws], axis=1) - truth) ** 2).sum(axis=1)[:, 1:]


def fits(
    Phi: np.ndarray, z: np.ndarray, basis: np.ndarray, p_values: bool = False
) -> tuple[np.ndarray, ...]:
    """The free, hard and SPADE fits of each column of ``z``, for a prior with this basis."""
    (_, rows, size), kept = Phi.shape, basis.shape[1]
    gram, moments = Phi.mT @ Phi, Phi.mT @ z
    free = np.linalg.solve(gram, moments)
    hard = basis @ np.linalg.solve(basis.T @ gram @ basis, basis.T @ moments)
    residuals, block = z - Phi @ free, free - hard
    f = _dots(block, gram @ block) / _dots(residuals, residuals) * (rows - size) / (size - kept)
    weight = _stein(f) * (f > special.fdtri(size - kept, rows - size, 1 - ALPHA))
    tests = [special.fdtrc(size - kept, rows - size, f)] if p_values else []
    return *tests, free, hard, hard + weight[:, None] * block


def _sweep(
    gram: np.ndarray, step: np.ndarray, rows: int, kept: int, amounts: np.ndarray
) -> dict[str, np.ndarray]:
    """Losses from the Gram matrix of ``[Phi, noise]``, as the truth moves along ``step``."""
    size = step.shape[1]
    design, noise, step = gram[:, :size, :size], gram[:, :size, size:], step[..., None]
    free = np.linalg.solve(design, noise)
    hard = np.zeros((len(gram), size, 2))
    moments = np.concatenate([noise[:, :kept], design[:, :kept] @ step], axis=-1)
    hard[:, :kept] = np.linalg.solve(design[:, :kept, :kept], moments)
    hard[..., 1:] -= step
    hard = hard @ np.stack([np.ones_like(amounts), amounts])
    block = free - hard
    sigma2 = (gram[:, size, size] - (noise * free).sum(axis=(1, 2))) / (rows - size)
    f = _dots(block, design @ block) / ((size - kept) * sigma2[:, None])
    return _losses(hard, block, f, size - kept, rows - size)


def _losses(
    hard: np.ndarray, block: np.ndarray, f: np.ndarray, df_num: int, df_den: int
) -> dict[str, np.ndarray]:
    """Each method's loss, from the hard fit's error and the violating block."""
    hard2, cross, block2 = _dots(hard, hard), _dots(hard, block), _dots(block, block)
    rejected = f > special.fdtri(df_num, df_den, 1 - ALPHA)
    weights = {"free": 1, "hard": 0, "adaptive": _stein(f), "spade": _stein(f) * rejected}
    return {name: hard2 + t * (2 * cross + t * block2) for name, t in weights.items()}


def _folded(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The folds, the Gram matrix without each and then with all, and the violation."""
    folds, step = rng.standard_normal((BLOCK, FOLDS, ROWS // FOLDS, SIZE + 1)), _unit_step(rng)
    grams = folds.mT @ folds
    whole = grams.sum(axis=1, keepdims=True)
    _sweep(whole[:, 0], step, ROWS, KEPT, DELTAS)  # the other methods
    return folds, np.concatenate([whole - grams, whole], axis=1), step


def _tuned_loss(folds: np.ndarray, noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The loss at the best penalty, from the errors of the fits to the noise and to one step."""
    design = folds[..., :-1]
    left_out = design @ noise[:, :-1] - folds[..., -1:], design @ signal[:, :-1]
    held_out = _along(*(misfit.reshape(BLOCK, ROWS, -1) for misfit in left_out))
    best = held_out.argmin(axis=1, keepdims=True)
    return np.take_along_axis(_along(noise[:, -1], signal[:, -1]), best, axis=1)[:, 0]


def _stein(f: np.ndarray) -> np.ndarray:
    return np.maximum(1 - 1 / f, 0)


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bij->bj", left, right)


def _along(constant: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """``|constant + delta * slope|**2`` for each column and each delta."""
    forms = _dots(constant, constant), 2 * _dots(constant, slope), _dots(slope, slope)
    return np.stack(forms, axis=-1) @ DELTAS ** np.arange(3)[:, None]


def _unit_step(rng: np.random.Generator) -> np.ndarray:
    step = rng.standard_normal((BLOCK, SIZE - KEPT))
    return np.pad(step / np.linalg.norm(step, axis=1, keepdims=True), ((0, 0), (KEPT, 0)))


def _monomials(q: np.ndarray, p: np.ndarray, out: np.ndarray) -> np.ndarray:
    out[:, 0] = 1
    for index, (i, j) in enumerate(POWERS[1:], 1):
        lower, state = ((i - 1, j), q) if i else ((i, j - 1), p)
        np.multiply(out[:, POWERS.index(lower)], state, out=out[:, index])
    return out


def _duffing_axes() -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in which a loss is a squared length and the first 14 are Hamiltonian."""
    fields = []
    for i, j in np.ndindex(5, 5):
        if 1 <= i + j <= 4:
            dq = [j * (power == (i, j - 1)) for power in POWERS]
            fields.append(dq + [-i * (power == (i - 1, j)) for power in POWERS])
    nodes, weights = leggauss(4)
    states = (axis.reshape(1, -1) for axis in np.meshgrid(*[HALF_WIDTH * nodes] * 2))
    terms = _monomials(*states, out=np.empty((1, 10, 16)))[0]
    mean_square = terms * np.outer(weights, weights).ravel() / 4 @ terms.T
    root = np.linalg.cholesky(np.kron(np.eye(2) / 2, mean_square)).T
    axes = np.eye(21)
    axes[:20, :20] = np.linalg.solve(root, np.linalg.qr(root @ np.transpose(fields), "complete").Q)
    return axes, np.linalg.inv(axes)[:20, 10 + POWERS.index((0, 1))]


HALF_WIDTH = 2.2
POWERS = [(degree - j, j) for degree in range(4) for j in range(degree + 1)]
AXES, DAMPING = _duffing_axes()
