"""Compressing a network on the device where it lies."""

import copy

import pytest
import torch
from torch import nn

import tuckeralt as ta

from .. import textbook as tb
from ..devices.meter import METER


def test_the_work_stays_on_the_models_device(place):
    if place.backend.name != "torch":
        pytest.skip("a network is a PyTorch module")
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv1d(8, 12, 3), nn.ReLU(), nn.Conv1d(12, 12, 3))
    x, device = torch.tensor(tb.gaussian((32, 8, 200), "f4")), place.backend.device
    expected = ta.nn.compress(model, keep=0.5, data=x.split(16)).tucker_report
    moved = copy.deepcopy(model).to(device)
    METER.clear()
    small = ta.nn.compress(moved, keep=0.5, data=x.split(16))
    assert max(METER.reads, default=0) < x[0].numel()
    assert {parameter.device for parameter in small.parameters()} == {torch.device(device)}
    assert small.tucker_report.output_change == pytest.approx(expected.output_change, rel=0.05)
