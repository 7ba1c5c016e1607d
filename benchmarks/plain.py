"""The algorithm as Greengard, Rachh and Barnett state it, as a baseline.

It has their h and m, two NUFFTs, complex FFTs and no preconditioner. Everything
else is in its favour: both cores, fast FFT sizes, and in-place arithmetic.
"""

import finufft
import numpy as np
from scipy import fft, special

from .problems import Problem


def _norm(problem: Problem, scale: float, ndim: int) -> float:
    """Return the kernel's L2 norm out to unit distance."""
    radii = np.linspace(0, 1, 2001)[1:]
    values = problem.kernel(np.zeros((1, 1)), radii[:, None] * problem.scale / scale)[0]
    sphere = 2 * np.pi ** (ndim / 2) / special.gamma(ndim / 2)
    return float(
        np.sqrt(
            sphere * np.mean((values / problem.variance) ** 2 * radii ** (ndim - 1))
        )
    )


def spacing_and_modes(problem: Problem, scale: float, eps: float) -> tuple[float, int]:
    """Return the paper's h and m for a length scale on the unit cube."""
    d, nu = problem.X.shape[1], problem.nu
    if np.isinf(nu):
        h = 1 / (1 + scale * np.sqrt(2 * np.log(4 * d * 3**d / eps)))
        return h, int(
            np.ceil(np.sqrt(np.log(4 ** (d + 1) * d / eps) / 2) / (np.pi * scale * h))
        )
    eps *= _norm(problem, scale, d)
    h = 1 / (1 + 0.85 * scale / np.sqrt(nu) * np.log(1 / eps))
    base = np.pi ** (nu + d / 2) * scale ** (2 * nu) * eps / 0.15
    return h, int(np.ceil(base ** (-1 / (2 * nu + d / 2)) / h))


def posterior_mean(problem: Problem, eps: float, log: dict | None = None) -> np.ndarray:
    """Fit and predict at the paper's tolerance; ``log`` gets m and the iterations."""
    ndim = problem.X.shape[1]
    columns = list(zip(problem.X.T, problem.targets.T, strict=True))
    low = [min(x.min(), z.min()) for x, z in columns]
    side = max(
        max(x.max(), z.max()) - a for (x, z), a in zip(columns, low, strict=True)
    )
    h, m = spacing_and_modes(problem, problem.scale / side, eps)
    step, shape = h / side, (2 * m + 1,) * ndim
    mesh = np.meshgrid(*[np.arange(-m, m + 1) * step] * ndim, indexing="ij")
    shape_only = getattr(problem.kernel, "k2", problem.kernel)
    density = shape_only.spectral_density(np.stack(mesh, axis=-1).reshape(-1, ndim))
    scales = np.sqrt(problem.variance * step**ndim * density).reshape(shape)

    def plan(kind: int, modes: tuple[int, ...], points: np.ndarray) -> finufft.Plan:
        threads = 1 if len(points) + np.prod(modes) < 50_000 else 0
        tolerance = max(eps / 10, 1e-15 * modes[0])
        made = finufft.Plan(
            kind, modes, eps=tolerance, isign=2 * kind - 3, nthreads=threads
        )
        made.setpts(
            *((x - a) * (2 * np.pi * step) for x, a in zip(points.T, low, strict=True))
        )
        return made

    toeplitz = plan(1, (4 * m + 1,) * ndim, problem.X).execute(
        np.ones(len(problem.y), complex)
    )
    right = scales * plan(1, shape, problem.X).execute(problem.y.astype(complex))
    padded = (fft.next_fast_len(4 * m + 1),) * ndim
    workers = -1 if np.prod(padded) > 50_000 else 1
    transform = fft.fftn(toeplitz, padded, workers=workers)
    centre = (slice(2 * m, 4 * m + 1),) * ndim

    def dot(one: np.ndarray, two: np.ndarray) -> float:
        # BLAS would wake its threads to compete with the FFT's.
        return np.einsum("i,i", one.view(float).ravel(), two.view(float).ravel())

    weights, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    squares, iterations = dot(right, right), 0
    goal = eps**2 * squares
    while squares > goal:
        product = fft.fftn(scales * direction, padded, workers=workers)
        product *= transform
        image = scales * fft.ifftn(product, overwrite_x=True, workers=workers)[centre]
        image += problem.sigma**2 * direction
        length = squares / dot(direction, image)
        weights += length * direction
        residual -= length * image
        previous, squares = squares, dot(residual, residual)
        direction *= squares / previous
        direction += residual
        iterations += 1
    if log is not None:
        log.update(plain_m=m, plain_iterations=iterations)
    return plan(2, shape, problem.targets).execute(scales * weights).real
