"""Looking at given factors: the KKT residual, the Hessian, and spectra."""
