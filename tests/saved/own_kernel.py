"""A user's own kernel, which saved models name by this module."""

from efgp_sklearn import RBF


class OwnGaussian(RBF):
    """Overriding the call makes it a kernel that is known by its density alone."""

    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y, eval_gradient)
