"""Models in wrappers, and models with recurrent layers."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import tuckeralt as ta

from ..sharded.gloo import LOOPBACK


@pytest.fixture
def group(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.usefixtures("group")
@pytest.mark.parametrize("wrap", [nn.DataParallel, nn.parallel.DistributedDataParallel])
def test_a_model_in_a_parallel_wrapper(wrap):
    model = nn.Sequential(nn.Conv1d(8, 12, 3), nn.ReLU(), nn.Conv1d(12, 12, 3))
    x = torch.randn(32, 8, 40)
    expected = ta.nn.compress(model, keep=0.5, data=x.split(16))
    small = ta.nn.compress(wrap(model), keep=0.5, data=x.split(16), layers=["module.0", "module.2"])
    assert_close(small(x), expected(x))
    assert_close(ta.nn.restore(wrap(model), small.state_dict())(x), expected(x))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.front, self.lstm = nn.Conv1d(12, 12, 3), nn.LSTM(12, 6, 2, dropout=0.5)

    def forward(self, x):
        y = self.lstm(self.front(x).permute(2, 0, 1))[0][-1]
        if y.requires_grad:  # as cuDNN does
            assert self.lstm.training, "RNN backward can only be called in training mode"
        assert not (self.lstm.training and self.lstm.dropout), "dropout would blur the fit"
        return y


def test_a_recurrent_layer_is_backpropagated_in_training_mode_without_dropout():
    small = ta.nn.compress(Recurrent().eval(), keep=0.9, data=torch.randn(32, 12, 20).split(16))
    assert small.tucker_report.layers[0].rank
    assert (small.lstm.training, small.lstm.dropout) == (False, 0.5)
