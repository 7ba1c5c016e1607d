"""Random regression problems, as untidy as users' data. A seed fixes each one."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from sklearn.gaussian_process import kernels as sk

from efgp_sklearn import Columns, LonLat, Oscillator, Rotated

LAYOUTS = ("uniform", "clustered", "gaps", "lattice", "tracks", "repeats", "skewed")
NOISE_PATTERNS = ("alpha", "white", "decades", "few precise", "by place")
LARGE_KINDS = (
    "anisotropy",
    "crossed",
    "stations",
    "globe",
    "stream",
    "structured",
    "plain",
)
# One problem in this many learns its kernel.
LEARNING_STRIDE = 10
# Problems from this seed on have kernels that scikit-learn lacks.
FIRST_STRUCTURED = 500
# Problems from this seed on have too many rows for a dense system to come first.
FIRST_LARGE, LARGE_ROWS = 1000, 6000
# Problems from this seed on are series, with any built-in kernel.
FIRST_SERIES = 100_000


@dataclass(frozen=True)
class Problem:
    """The arguments of a fit. The kernel is ``latent`` plus ``white`` noise."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    latent: sk.Kernel
    white: float
    alpha: float | np.ndarray
    normalize: bool
    learns: bool
    description: str
    streams: bool = False
    is_series: bool = False

    @property
    def kernel(self) -> sk.Kernel:
        return self.latent + sk.WhiteKernel(self.white) if self.white else self.latent

    @property
    def is_large(self) -> bool:
        return len(self.y) >= LARGE_ROWS

    @property
    def is_ordinary(self) -> bool:
        """Whether there are no outliers, and no noise below 1e-6 of the variance."""
        weight = 1 if self.weights is None else self.weights.max()
        noise = (np.min(self.alpha) + self.white) / weight
        precise = noise < 1e-6 * self.latent.diag(self.X[:1])[0]
        return not (precise or "outliers" in self.description)


def log_uniform(rng: np.random.Generator, low: float, high: float, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _places(rng: np.random.Generator, layout: str, count: int, ndim: int) -> np.ndarray:
    X = rng.random((count, ndim))
    if layout == "clustered":
        centres, inside = rng.random((rng.integers(2, 12), ndim)), count - count // 20
        X[:inside] = rng.normal(rng.choice(centres, inside), rng.uniform(0.005, 0.05))
    elif layout == "gaps":
        X = rng.random((6 * count, ndim))
        X = X[np.linalg.norm(X - 0.45, axis=1) > rng.uniform(0.05, 0.13) * ndim][:count]
    elif layout == "lattice":
        axes = [np.linspace(0, 1, int(np.ceil(count ** (1 / ndim))))] * ndim
        X = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, ndim)[:count]
    elif layout == "tracks":
        tracks = rng.integers(4, 30)
        start, end = rng.random((2, tracks, ndim))[:, rng.integers(tracks, size=count)]
        X = start + (end - start) * rng.random((count, 1))
    elif layout == "repeats":
        X = X[rng.integers(count // rng.integers(2, 30), size=count)]
    elif layout == "skewed":
        X **= 3
    return X


def _kernel(rng: np.random.Generator, ndim: int) -> sk.Kernel:
    """Return a kernel of about unit variance for the unit cube."""
    scale = log_uniform(rng, (0.01, 0.06, 0.2)[ndim - 1], 1.0)
    scales = scale * log_uniform(rng, 0.6, 2.5, ndim) if rng.random() < 0.3 else scale
    scales = scales if ndim > 1 else scale
    kernels = [
        sk.RBF(scales),
        sk.RBF(scales),
        sk.Matern(scales, nu=2.5),
        sk.Matern(scales, nu=1.5),
        sk.Matern(scales, nu=1.5),
        sk.Matern(scales, nu=0.5),
        sk.RationalQuadratic(scale, log_uniform(rng, 0.2, 5)),
        sk.RBF(5 * scale) + 0.1 * sk.Matern(scales, nu=2.5),
        sk.RBF(3 * scale) * sk.Matern(scales, nu=1.5),
        sk.Matern(scales, nu=2.5) + 0.5 * sk.DotProduct(),
    ]
    if ndim == 1:
        season = sk.ExpSineSquared(
            1.0, rng.uniform(0.03, 0.3), periodicity_bounds="fixed"
        )
        kernels += [season * sk.RBF(1.0), season + 0.3 * sk.Matern(scale, nu=1.5)]
    return kernels[rng.integers(len(kernels))]


def _large(rng: np.random.Generator, count: int) -> tuple[np.ndarray, sk.Kernel, str]:
    """Return rows and a kernel whose nearest rows are often not the most telling."""

    def matern(scale: object) -> sk.Kernel:
        return sk.Matern(scale, nu=rng.choice([2.5, 1.5, 1.5, 0.5]))

    def stretched() -> sk.Kernel:
        scale = log_uniform(rng, 0.1, 1) / np.array([1, log_uniform(rng, 2, 50)])
        return Rotated(matern(scale), rng.uniform(-180, 180))

    kind, layout = str(rng.choice(LARGE_KINDS)), str(rng.choice(LAYOUTS))
    X = _places(rng, layout, count, 2)
    if kind == "anisotropy":
        kernel = stretched()
    elif kind == "crossed":
        kernel = stretched() + log_uniform(rng, 0.2, 1) * stretched()
    elif kind == "stations":
        stations, layout = rng.random((rng.integers(20, 150), 2)), "table"
        days = int(count / len(stations) * rng.uniform(1.01, 1.5)) + 1
        place, day = np.divmod(rng.choice(len(stations) * days, count, False), days)
        X = np.column_stack([stations[place], day / days])
        space = Columns(matern(log_uniform(rng, 0.1, 1)), [0, 1])
        kernel = space * Columns(matern(log_uniform(rng, 1, 30) / days), [2])
        if rng.random() < 0.6:
            kernel += 0.3 * Columns(matern(log_uniform(rng, 0.01, 0.1)), [0, 1])
    elif kind == "globe":
        sides = np.array([340, 150]) * rng.choice([0.1, 0.4, 1])
        X = (X - X.min(axis=0)) / np.ptp(X, axis=0) * sides + [100, -75]
        kernel = LonLat(matern(sides[0] * log_uniform(rng, 2, 30)))
        if rng.random() < 0.4:
            X = np.column_stack([X, rng.random(len(X))])
            time = Columns(matern(log_uniform(rng, 0.1, 1)), [2])
            kernel, kind = Columns(kernel, [0, 1]) * time, "globe x time"
    elif kind == "stream":
        X, scale = X[:, : rng.integers(1, 3)], log_uniform(rng, 0.1, 0.5)
        kernel = sk.Matern(scale, nu=rng.choice([1.5, 2.5, np.inf]))
    else:
        X = _places(rng, layout, count, int(rng.choice([1, 2, 3], p=[0.2, 0.5, 0.3])))
        if kind == "structured":
            X, kernel, kind = _structured(rng, X)
        else:
            kernel = _kernel(rng, X.shape[1])
    return X, kernel, f"{X.shape[1]} columns, {layout}, {kind}"


def _structured(
    rng: np.random.Generator, X: np.ndarray
) -> tuple[np.ndarray, sk.Kernel, str]:
    """Return points of the unit cube as columns for such a kernel, and its name."""

    def radial(*scales: float) -> sk.Kernel:
        nu = rng.choice([np.inf, 2.5, 1.5, 1.5, 0.5])
        scale = log_uniform(rng, 0.5, 4) * np.array(scales)
        scale = scale if len(scales) > 1 else scale[0]
        return sk.RBF(scale) if np.isinf(nu) else sk.Matern(scale, nu=nu)

    def oscillator() -> sk.Kernel:
        return Oscillator(log_uniform(rng, 0.01, 0.5), log_uniform(rng, 0.1, 100))

    def rotated() -> sk.Kernel:
        return Rotated(radial(0.3, rng.uniform(0.06, 0.3)), rng.uniform(-180, 180))

    ndim = X.shape[1]
    if rng.random() < 0.3:
        factor = np.eye(3)[rng.integers(3, size=len(X))]
        smooth = np.sin(rng.uniform(1, 20) * X[:, 0]) + rng.choice([0, 30])
        X = np.column_stack([X, rng.normal(size=(len(X), 2)), factor, smooth])
        field = Columns(radial(0.07 * ndim), range(ndim))
        return X, field + Columns(sk.DotProduct(), slice(ndim, None)), "covariates"
    if ndim == 1:
        other = oscillator() if rng.random() < 0.5 else radial(0.3)
        return X, oscillator() + log_uniform(rng, 0.05, 1) * other, "oscillator"
    period, places = rng.uniform(0.2, 0.6), range(ndim - 1)
    space, time = Columns(radial(0.3), places), Columns(radial(0.15), [-1])
    season = Columns(sk.ExpSineSquared(1.5, period, periodicity_bounds="fixed"), [-1])
    kernels = {
        "space x time": space * time,
        "space + time": space + time,
        "space x season": space * season,
        "space x time + season": space * time + season,
        "rotated": rotated() if ndim == 2 else Columns(rotated(), [0, 1]) * time,
    }
    if ndim == 2:
        kernels |= {"two angles": rotated() + rotated(), "globe": LonLat(radial(800))}
    name = str(rng.choice(list(kernels)))
    if name == "globe":
        X = X * [rng.choice([30, 300]), 24] + [165, -12]
    return X, kernels[name], name


def _series(
    rng: np.random.Generator, X: np.ndarray
) -> tuple[np.ndarray, sk.Kernel, str]:
    """Return times (n, 1) in the unit interval, perhaps with covariates, and a sum."""

    def decaying(shortest: float = 5e-4) -> sk.Kernel:
        scale, kind = log_uniform(rng, shortest, 3), rng.integers(5)
        if kind == 0:
            return sk.RationalQuadratic(scale, log_uniform(rng, 0.05, 30))
        if kind == 1:
            quality = rng.choice([0.5, log_uniform(rng, 0.05, 300)], p=[0.2, 0.8])
            return Oscillator(scale, quality)
        nu = rng.choice([0.5, 1.5, 2.5, np.inf, np.inf, log_uniform(rng, 0.5, 5)])
        return sk.RBF(scale) if np.isinf(nu) else sk.Matern(scale, nu=nu)

    def season() -> sk.Kernel:
        # A whole number of a lattice's steps has few phases.
        period = rng.choice(
            [log_uniform(rng, 0.005, 0.4), rng.integers(5, 200) / (len(X) - 1)]
        )
        return sk.ExpSineSquared(log_uniform(rng, 0.15, 3), period)

    def term() -> sk.Kernel:
        return [
            decaying,
            decaying,
            season,
            lambda: season() * sk.RBF(log_uniform(rng, 0.1, 3)),
            lambda: sk.ExpSineSquared(1.5, rng.uniform(0.02, 0.2)) * decaying(0.05),
            lambda: decaying() * decaying(0.05),
        ][rng.integers(6)]()

    rest = [log_uniform(rng, 0.01, 1) * term() for _ in range(rng.integers(1, 3))]
    first, second, kind = term(), sum(rest[1:], rest[0]), rng.integers(6)
    if kind == 0:
        X = np.column_stack([X, rng.normal(size=(len(X), 2)), np.sin(9 * X) + 30])
        linear = Columns(sk.DotProduct(), slice(1, None))
        return X, Columns(first + second, [0]) + linear, "covariates"
    if kind == 1:
        return X, first + sk.DotProduct() * rng.choice([season, decaying])(), "a trend"
    return X, first + second, "a sum"


def _noise(rng: np.random.Generator, pattern: str, X: np.ndarray) -> np.ndarray:
    """Return each row's noise variance, for a signal of unit variance."""
    level, span = log_uniform(rng, 1e-3, 0.5), 10.0 ** rng.integers(2, 9)
    if pattern == "decades":
        return log_uniform(rng, 1 / span, 1, len(X))
    if pattern == "few precise":
        precise = rng.random(len(X)) < log_uniform(rng, 1e-3, 0.1)
        return np.where(precise, max(level / span, 1e-8), level)
    if pattern == "by place":
        return span ** -((X[:, 0] - X[:, 0].min()) / np.ptp(X[:, 0]))
    return np.full(len(X), level)


def dense_factor(
    kernel: sk.Kernel, X: np.ndarray, noise: np.ndarray | float
) -> np.ndarray:
    """Return the lower Cholesky factor of the kernel's matrix plus a diagonal."""
    matrix = np.zeros((len(X), len(X)))
    for start in range(0, len(X), 32):
        matrix[start : start + 32, start:] = kernel(X[start : start + 32], X[start:])
    matrix.flat[:: len(X) + 1] += noise
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _draw(rng: np.random.Generator, kernel: sk.Kernel, X: np.ndarray) -> np.ndarray:
    jitter = 1e-10 if len(X) < LARGE_ROWS else 1e-8
    return dense_factor(kernel, X, jitter) @ rng.standard_normal(len(X))


def _in_units(kernel: sk.Kernel, side: float) -> sk.Kernel:
    """Return the kernel for X in a box of this side in place of the unit cube."""
    lengths = {
        name: value * side
        for name, value in kernel.get_params().items()
        if name.endswith(("length_scale", "periodicity", "period"))
    }
    for name, part in [("", kernel), *kernel.get_params().items()]:
        if isinstance(part, sk.ExpSineSquared):
            del lengths[f"{name}__length_scale".lstrip("_")]
    return kernel.set_params(**lengths)


def _learning_problem(rng: np.random.Generator, series: bool) -> Problem:
    """Data with up to three scales, and a kernel with one or two to learn."""
    ndim, layout = int(rng.choice([1, 1, 2, 2, 2])), str(rng.choice(LAYOUTS))
    X = _places(rng, layout, rng.integers(1500, 1800), ndim := 1 if series else ndim)
    finest, count = (0.002, 0.025)[ndim - 1], rng.integers(1, 4)
    scales = np.geomspace(rng.uniform(0.2, 0.6), finest * rng.uniform(1, 3), count)
    sizes = np.cumprod(np.r_[1, rng.uniform(0.15, 0.7, count - 1)])
    y = sum(
        size * _draw(rng, sk.RBF(s), X) for size, s in zip(sizes, scales, strict=True)
    )
    y += sizes[-1] * rng.uniform(0.1, 0.7) * rng.standard_normal(len(X))
    nu = rng.choice([np.inf, np.inf, 2.5, 1.5])
    terms = [
        log_uniform(rng, 0.1, 10)
        * (sk.RBF(scale) if np.isinf(nu) else sk.Matern(scale, nu=nu))
        for scale in log_uniform(rng, finest, 1, 1 + (rng.random() < 0.3))
    ]
    description = f"{ndim}-D {layout}, {count} scales"
    white = log_uniform(rng, 0.01, 1)
    latent = sum(terms[1:], terms[0])
    return Problem(X, y, None, latent, white, 1e-10, False, True, description)


def _large_learning_problem(rng: np.random.Generator) -> Problem:
    """Data from a kernel of the same form, whose start is off by up to a factor e."""
    X, true, description = _large(rng, int(LARGE_ROWS * rng.uniform(1, 1.2)))
    white, true = log_uniform(rng, 0.003, 0.3), 1.0 * true
    if "covariates" in description:
        true = 1.0 * true.k2.k1 + 1.0 * true.k2.k2
    y = _draw(rng, true, X) + rng.normal(0, np.sqrt(white), len(X))
    theta = true.theta + rng.uniform(-1, 1, true.n_dims) * _may_move(true)
    start = true.clone_with_theta(theta)
    return Problem(X, y, None, start, 2 * white, 1e-10, False, True, description)


def _may_move(kernel: sk.Kernel) -> np.ndarray:
    """Return which entries of theta are not periods, which have many local optima."""
    free = (each for each in kernel.hyperparameters if not each.fixed)
    return np.hstack([[not p.name.endswith("period")] * p.n_elements for p in free])


def random_problem(seed: int) -> Problem:
    """Return a problem of 1,500 to 4,000 rows, or a large one of 6,000 to 12,000."""
    rng = np.random.default_rng(seed)
    plain, series = seed < FIRST_STRUCTURED, seed >= FIRST_SERIES
    large = seed >= FIRST_LARGE and not series
    if (plain or large or series) and seed % LEARNING_STRIDE == LEARNING_STRIDE - 1:
        return _large_learning_problem(rng) if large else _learning_problem(rng, series)
    if large:
        # The exact GP takes the cube of the rows, so most problems have few.
        X, kernel, name = _large(rng, int(LARGE_ROWS * 2 ** rng.random() ** 3))
        streams = name.endswith("stream")
        pattern = str(rng.choice(NOISE_PATTERNS[:2] if streams else NOISE_PATTERNS))
        noise, traits = _noise(rng, pattern, X), [name, f"noise {pattern}"]
    else:
        ndim, streams = int(rng.choice([1, 2, 3], p=[0.35, 0.45, 0.2])), False
        ndim = 1 if series else ndim
        layout, pattern = str(rng.choice(LAYOUTS)), str(rng.choice(NOISE_PATTERNS))
        X = _places(rng, layout, int(log_uniform(rng, 1500, 4000)), ndim)
        kernel, noise = _kernel(rng, ndim), _noise(rng, pattern, X)
        traits = [f"{ndim}-D {layout}", f"noise {pattern}"]
        if not plain:
            X, kernel, name = (_series if series else _structured)(rng, X)
            traits.append(name)
    y = _draw(rng, kernel, X) + np.sqrt(noise) * rng.standard_normal(len(X))

    weights, alpha = None, noise if np.ptp(noise) else noise[0]
    if np.ptp(noise) and rng.random() < 0.5:
        alpha = float(rng.choice([noise.max(), np.median(noise)]))
        weights = alpha / noise
        traits.append("as weights")
    elif rng.random() < 0.2:
        weights = rng.integers(int(large), 5, len(X)).astype(float)
        traits.append("counts")
    if rng.random() < 0.15:
        rows = rng.integers(len(X), size=rng.integers(1, 6))
        y[rows] += rng.choice([-1, 1], len(rows)) * log_uniform(rng, 5, 1e4)
        traits.append("outliers")
    if rng.random() < 0.2:
        y += log_uniform(rng, 1, 300)
        traits.append("y offset")
    amplitude = log_uniform(rng, 1e-2, 1e3) if rng.random() < 0.5 else 1.0
    normalize = bool(rng.random() < 0.3)
    # Users seldom know the variance well, and normalize_y takes out the amplitude.
    variance = 1.0 if normalize else amplitude**2
    factor = variance * log_uniform(rng, 0.3, 10)
    if plain or not isinstance(kernel, sk.Sum):
        kernel = factor * kernel
    else:
        kernel = factor * kernel.k1 + factor * kernel.k2
    if (plain or series) and "DotProduct" not in str(kernel) and rng.random() < 0.3:
        side = log_uniform(rng, 1e-2, 1e4)
        X, kernel = side * (X + log_uniform(rng, 1, 1e4)), _in_units(kernel, side)
        traits.append("X offset")
    white = variance * noise[0] * (pattern == "white")
    alpha = 1e-10 if white else variance * alpha
    return Problem(
        X,
        amplitude * y,
        weights,
        kernel,
        white,
        alpha,
        normalize,
        False,
        ", ".join(traits),
        streams,
        series,
    )
