"""Small networks, their inputs, and measures of what compressing did to them."""

import torch
from torch import nn


def network(inplace=False):
    return nn.Sequential(
        nn.Conv2d(3, 16, 3, padding=1, bias=False),
        nn.BatchNorm2d(16),
        nn.ReLU(inplace),
        nn.Conv2d(16, 24, 3, stride=2),
        nn.ReLU(inplace),
        nn.Conv2d(24, 24, 1, bias=False),
        nn.Flatten(),
        nn.Linear(24 * 9, 10),
    ).eval()


class Wrapped(nn.Module):
    def __init__(self, inner, wrap):
        super().__init__()
        self.inner, self.wrap = inner, wrap

    def forward(self, pixels, scale=1):
        return self.wrap(self.inner(scale * pixels))


def images(count=64):
    return nn.functional.avg_pool2d(torch.randn(count, 3, 10, 10), 3, 1) * 3 + 1


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


@torch.no_grad()
def change(small, model, x):
    return float((small(x) - model(x)).norm() / model(x).norm())


def rows(small):
    return {layer.name: layer for layer in small.tucker_report.layers}


@torch.no_grad()
def change_about_mean(small, model, x):
    return float((small(x) - model(x)).norm() / (model(x) - model(x).mean(0)).norm())
