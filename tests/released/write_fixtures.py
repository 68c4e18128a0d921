"""How the fixtures beside this file were made: by commit fa1bdb7. They are never written again."""

import importlib
import inspect
import json
import pickle
from argparse import _SubParsersAction
from pathlib import Path

import numpy as np
import torch

import tuckeralt as ta

FOLDER = Path(__file__).parent / "fixtures"
MODULES = ["", ".compat", ".datasets", ".diagnostics", ".plot", ".nn", "_backends"]


def tensor():
    i, j, k = np.ogrid[1:7, 1:6, 1:5]
    return np.exp(1j * k) / (i + j + k) + 0.01 * np.sin(i * j * k)


def batch():
    return np.stack([tensor().real, 0 * tensor().real, 1e100 * tensor().imag])


def network():
    layers = torch.nn.Sequential(torch.nn.Conv2d(8, 8, 3), torch.nn.ReLU())
    for weight in layers.parameters():
        weight.data = (torch.arange(weight.numel()) ** 2.0 % 7 - 3).reshape(weight.shape) / 10
    return layers


def images():
    return (torch.arange(8 * 4 * 4.0) % 5).reshape(1, 8, 4, 4)


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, repr(p.default)] for p in found if not p.name.startswith("_")]


def members(cls):
    """The public attributes that a class defines, or inherits from a class of ours."""
    ours = [each for each in cls.__mro__ if each.__module__.startswith("tuckeralt")]
    names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
    return sorted(name for name in names if not name.startswith("_"))


def surface(modules=MODULES):
    """Each public name with its parameters, and each flag of the command."""
    from tuckeralt._cli import parser

    found = {}
    for module in (importlib.import_module(f"tuckeralt{name}") for name in modules):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value)
            for member in members(value) if inspect.isclass(value) else ():
                found[f"{path}.{member}"] = parameters(getattr(value, member, None))
    (commands,) = (a for a in parser.build()._actions if isinstance(a, _SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions:
            for flag in action.option_strings:
                found[f"{name} {flag}"] = None
                found.update({f"{name} {flag} {value}": None for value in action.choices or ()})
    return found


def write_surface(path, modules=MODULES):
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface(modules).items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_surface(FOLDER / "surface.json")
    result, many = ta.hooi(tensor(), (3, 2), modes=(2, 0)), ta.tucker_batch(batch(), 2)
    result.save(FOLDER / "result.npz")
    (FOLDER / "result.pickle").write_bytes(pickle.dumps(result))
    (FOLDER / "batch.pickle").write_bytes(pickle.dumps(many))
    calls = [ta.tucker, ta.tucker_batch, ta.load, ta.read_tensor, ta.ConvergenceWarning]
    (FOLDER / "calls.pickle").write_bytes(pickle.dumps(calls))
    small, project = ta.nn.compress(network(), rank=2), ta.nn.Projection(result)
    for name, module in ("network", small), ("projection", project):
        torch.save(module, FOLDER / f"{name}.pt")
        torch.save(module.state_dict(), FOLDER / f"{name}-state.pt")
    expected = {
        "histories": [vars(each.history) | {"passes": each.passes} for each in [result, *many]],
        "network": small(images()).flatten().tolist(),
        "report": str(small.tucker_report),
    }
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
