"""Compress a network's convolutions, save the result, and load it again."""

import io

import torch
from torch import nn

from tuckeralt.nn import compress, restore


def network():  # put your trained model here: random weights have no low rank to find
    return nn.Sequential(nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3, stride=2))


torch.manual_seed(0)
small = compress(network(), rank=(16, 12))
print(small.tucker_report)

file = io.BytesIO()
torch.save(small.state_dict(), file)
file.seek(0)
again = restore(network(), torch.load(file))

images = torch.randn(4, 3, 32, 32)
print("the same after loading:", torch.equal(again(images), small(images)))
