"""Other libraries, each as a function of the problem and one accuracy setting."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor

from .problems import Problem


def exact(problem: Problem, _: object = None) -> np.ndarray:
    model = GaussianProcessRegressor(
        problem.kernel, alpha=problem.sigma**2, optimizer=None
    )
    return model.fit(problem.X, problem.y).predict(problem.targets)


def ski(problem: Problem, setting: tuple[int, float]) -> np.ndarray:
    """GPyTorch's kernel interpolation; ``setting`` is (grid, CG tolerance).

    It multiplies a kernel for each axis, which beyond 1-D is right for the RBF alone.
    """
    import gpytorch
    import torch

    X, y, targets = map(torch.from_numpy, (problem.X, problem.y, problem.targets))
    kernels, ndim = gpytorch.kernels, X.shape[1]
    base = (
        kernels.RBFKernel()
        if np.isinf(problem.nu)
        else kernels.MaternKernel(problem.nu)
    )
    base.lengthscale = problem.scale
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = problem.sigma**2
    pad = 2 / setting[0]

    class Model(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(X, y, likelihood)
            bounds = [(-pad, 1 + pad)] * ndim
            self.kernel = kernels.GridInterpolationKernel(
                base, setting[0], grid_bounds=bounds
            )

        def forward(self, points: torch.Tensor) -> object:
            return gpytorch.distributions.MultivariateNormal(
                0 * points[:, 0], self.kernel(points)
            )

    settings = gpytorch.settings
    with (
        warnings.catch_warnings(),
        torch.no_grad(),
        settings.skip_posterior_variances(),
        settings.eval_cg_tolerance(setting[1]),
        settings.max_cg_iterations(2000),
        # Its pivoted Cholesky preconditioner costs more than it saves at this size.
        settings.max_preconditioner_size(0),
    ):
        warnings.simplefilter("ignore")
        return Model().double().eval()(targets).mean.numpy()


def vecchia(problem: Problem, neighbours: int) -> np.ndarray:
    """GPBoost's Vecchia. Only the prediction's neighbours bear on the mean."""
    import gpboost

    smooth = np.isinf(problem.nu)
    model = gpboost.GPModel(
        gp_coords=problem.X,
        cov_function="gaussian" if smooth else "matern",
        cov_fct_shape=1.5 if smooth else problem.nu,
        gp_approx="vecchia",
        num_neighbors=2,
    )
    model.set_prediction_data(
        vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=neighbours
    )
    scale = problem.scale * (np.sqrt(2) if smooth else 1)
    parameters = np.array([problem.sigma**2, problem.variance, scale])
    return model.predict(
        y=problem.y, gp_coords_pred=problem.targets, cov_pars=parameters
    )["mu"]


def celerite(problem: Problem, _: object = None) -> np.ndarray:
    """celerite2, which is exact for the one-dimensional exponential kernel."""
    import celerite2

    order = np.argsort(problem.X[:, 0])
    process = celerite2.GaussianProcess(
        celerite2.terms.RealTerm(a=1.0, c=1 / problem.scale)
    )
    process.compute(problem.X[order, 0], diag=problem.sigma**2)
    # Its targets have to be sorted too.
    targets, place = np.unique(problem.targets[:, 0], return_inverse=True)
    return process.predict(problem.y[order], targets)[place]


@dataclass(frozen=True)
class Peer:
    name: str
    module: str
    method: Callable[..., np.ndarray]
    settings: Sequence[object]

    @property
    def installed(self) -> bool:
        return find_spec(self.module) is not None


def peers_for(problem: Problem) -> list[Peer]:
    """Return the scalable peers that can take a problem, with ever finer settings."""
    ndim = problem.X.shape[1]
    # In 1-D and 2-D a finer grid is almost free, so the CG tolerance sets SKI's error.
    grids = ((400, 1000, 3000, 10_000), (60, 120, 160, 240), (16, 32))[ndim - 1]
    found = [
        Peer(
            "GPyTorch SKI",
            "gpytorch",
            ski,
            list(zip(grids, (1e-1, 1e-2, 1e-3, 1e-4), strict=False)),
        ),
        Peer("GPBoost Vecchia", "gpboost", vecchia, (20, 60, 150, 300)),
    ]
    if ndim == 1 and problem.nu == 0.5:
        found.append(Peer("celerite2", "celerite2", celerite, (None,)))
    return found
