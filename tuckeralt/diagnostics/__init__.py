"""The convergence theory of HOOI and ASI, as things that can be measured.

Everything takes arrays of any back end. The small matrices involved are studied on the host, in
double precision.
"""

from ._check import Check, check
from ._recorder import Recorder, Update
from ._subspaces import align, canonical_angles, sin_theta
from ._unfoldings import singular_values, unfolding_norm_estimate

__all__ = [
    "Check",
    "Recorder",
    "Update",
    "align",
    "canonical_angles",
    "check",
    "sin_theta",
    "singular_values",
    "unfolding_norm_estimate",
]
