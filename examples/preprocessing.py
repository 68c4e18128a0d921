"""Shrink a network's input: fit on the training samples, then project every batch."""

import torch
from tensorly.datasets import load_indian_pines
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import tuckeralt as ta
from tuckeralt.nn import Projection

torch.manual_seed(0)
pines = load_indian_pines()
cube = torch.tensor(pines.tensor, dtype=torch.float32)
cube = (cube - cube.mean((0, 1))) / cube.std((0, 1))
# Patches of 200 bands × 5 × 5 pixels that do not overlap, labelled with the crop at the centre.
patches = cube.unfold(0, 5, 5).unfold(1, 5, 5).flatten(0, 1)
labels = torch.tensor(pines.ticks[0][2::5, 2::5], dtype=torch.long).flatten()
train, test = torch.randperm(len(labels)).tensor_split([600])

project = Projection(ta.tucker(patches[train], (12, 2, 2), modes=(1, 2, 3)))
model = nn.Sequential(project, nn.Flatten(), nn.BatchNorm1d(48), nn.Linear(48, 17))
optimiser = torch.optim.Adam(model.parameters(), 0.02)
for _ in range(20):
    for x, y in DataLoader(TensorDataset(patches[train], labels[train]), 100, shuffle=True):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimiser.step()

right = model.eval()(patches[test]).argmax(1) == labels[test]
print(f"{project} turns 5,000 numbers into 48")
print(f"{right.float().mean():.0%} of the test patches are right")
