"""The paper's algorithms, and the default call's start and sweeps. It imports no feature."""
