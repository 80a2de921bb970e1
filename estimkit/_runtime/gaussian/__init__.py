"""The Gaussian kernels, wired to a model."""
