"""Memory kernels, the weights of their integrals, and the history that sums those."""
