"""Compress a trained CIFAR-10 ResNet-20 at several error bounds, without fine-tuning.

    python -m benchmarks.resnet FOLDER

FOLDER holds resnet20.npz, a state dict of Yerlan Idelbayev's pytorch_resnet_cifar10, and
cifar10_100.npz, with `images` and `labels` from the CIFAR-10 test set of Krizhevsky, Nair and
Hinton.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.functional import pad, relu

from tuckeralt.nn import compress

BOUNDS = 0.1, 0.2, 0.3, 0.4, 0.5, 0.6
MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.added, self.step = outputs - inputs, outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, self.step, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)

    def forward(self, x):
        shortcut = pad(x[..., :: self.step, :: self.step], [0] * 4 + [self.added // 2] * 2)
        return relu(shortcut + self.bn2(self.conv2(relu(self.bn1(self.conv1(x))))))


class ResNet20(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(
                Block(max(16, width // 2), width), Block(width, width), Block(width, width)
            )
            for width in (16, 32, 64)
        )
        self.linear = nn.Linear(64, 10)

    def forward(self, x):
        x = self.layer3(self.layer2(self.layer1(relu(self.bn1(self.conv1(x))))))
        return self.linear(x.mean((2, 3)))


def load(folder):
    model = ResNet20().eval()
    with np.load(folder / "resnet20.npz") as file:
        model.load_state_dict({name: torch.tensor(file[name]) for name in file})
    with np.load(folder / "cifar10_100.npz") as file:
        images = torch.tensor((file["images"] / 255 - MEAN) / STD, dtype=torch.float32)
        return model, images.permute(0, 3, 1, 2), file["labels"]


@torch.no_grad()
def predict(model, images):
    return model(images).argmax(1).numpy()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    model, images, labels = load(parser.parse_args().folder)
    original = predict(model, images)
    print("| error bound | layers replaced | parameters kept | right | agree with the original |")
    print("| --- " * 5 + "|")
    print(f"| original | 0 | 100% | {np.sum(original == labels)} | {len(labels)} |")
    for bound in BOUNDS:
        small = compress(model, error=bound)
        report, guesses = small.tucker_report, predict(small, images)
        print(
            f"| {bound} | {sum(not layer.left_alone for layer in report.layers)} "
            f"| {report.parameters_after / report.parameters_before:.0%} "
            f"| {np.sum(guesses == labels)} | {np.sum(guesses == original)} |"
        )


if __name__ == "__main__":
    main()
