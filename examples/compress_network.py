"""Halve a network's parameters, save the result, and load it again."""

import io

import torch
from torch import nn
from torch.utils.data import DataLoader

from tuckeralt.nn import compress, restore


def network():  # put your trained model here: random weights have no low rank to find
    return nn.Sequential(nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3, stride=2))


torch.manual_seed(0)
loader = DataLoader(torch.randn(64, 3, 16, 16), batch_size=16)  # and typical inputs here
small = compress(network(), keep=0.5, data=loader)
print(small.tucker_report)

file = io.BytesIO()
torch.save(small.state_dict(), file)
file.seek(0)
again = restore(network(), torch.load(file))

images = torch.randn(4, 3, 32, 32)
print("the same after loading:", torch.equal(again(images), small(images)))
