"""The public kernels that scikit-learn lacks. `efgp_sklearn.kernels` exports them."""
