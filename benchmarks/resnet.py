"""Two trained residual networks, and images for them.

A data folder holds resnet20.npz, a state dict of Yerlan Idelbayev's pytorch_resnet_cifar10;
cifar10_100.npz, with `images` and `labels` from the CIFAR-10 test set of Krizhevsky, Nair and
Hinton; and imagenet_1000.zip, with one 224×224 image of each ImageNet class, named by its number.
"""

from zipfile import ZipFile

import numpy as np
import torch
from torch import nn
from torch.nn.functional import max_pool2d, pad, relu

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class BasicBlock(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        step = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, step, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if step > 1:
            self.downsample.append(nn.Conv2d(inputs, outputs, 1, step, bias=False))
            self.downsample.append(nn.BatchNorm2d(outputs))

    def forward(self, x):
        return relu(self.bn2(self.conv2(relu(self.bn1(self.conv1(x))))) + self.downsample(x))


class ResNet18(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            nn.Sequential(BasicBlock(max(64, width // 2), width), BasicBlock(width, width))
            for width in (64, 128, 256, 512)
        )
        self.fc = nn.Linear(512, 1000)

    def forward(self, x):
        x = max_pool2d(relu(self.bn1(self.conv1(x))), 3, 2, 1)
        return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3)))


class Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.added, self.step = outputs - inputs, outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, self.step, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)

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
    """ResNet-20, with its images and their labels."""
    model = ResNet20().eval()
    with np.load(folder / "resnet20.npz") as file:
        model.load_state_dict({name: torch.tensor(file[name]) for name in file})
    with np.load(folder / "cifar10_100.npz") as file:
        return model, _scaled(file["images"]), file["labels"]


def load_resnet18(folder):
    """timm's ResNet-18 from Hugging Face, with its images and their labels."""
    from huggingface_hub import hf_hub_download
    from PIL import Image
    from safetensors.torch import load_file

    model = ResNet18().eval()
    model.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    with ZipFile(folder / "imagenet_1000.zip") as archive:
        files = (archive.open(f"{label:03}.jpg") for label in range(1000))
        pixels = np.stack([Image.open(file).convert("RGB") for file in files])
    return model, _scaled(pixels), np.arange(1000)


def _scaled(pixels):
    images = torch.tensor(pixels).float().div_(255).sub_(torch.tensor(MEAN)).div_(torch.tensor(STD))
    return images.permute(0, 3, 1, 2)


@torch.no_grad()
def predict(model, images):
    return model(images).argmax(1).numpy()
