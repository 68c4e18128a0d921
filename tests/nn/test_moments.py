"""The covariances that layers are fitted from, against NumPy's."""

import numpy as np
import pytest
import torch

from tuckeralt.nn._compression.moments import BAND, Moments


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_covariance_of_several_bands(dtype):
    x = 5 + torch.randn(30, 2 * BAND + 7, dtype=dtype, generator=torch.Generator().manual_seed(0))
    moments = Moments()
    for block in x.split(11):
        moments.add(block)
    assert np.allclose(moments.covariance().numpy(), np.cov(x.numpy().conj().T, bias=True))
