"""Compressing trained networks, with no training afterwards.

The full runs load models from Hugging Face, and need the extra tuckeralt[bench-networks].
"""

import copy
import io
import time
from functools import partial

import numpy as np
import torch
from torch import nn

from tuckeralt.nn import compress
from tuckeralt_backends._notices import ignoring

from .. import resnet
from ..measure import in_turn

BATCH = 25


def resnet18(full, folder):
    """ResNet-18, fitted on 250 ImageNet images and judged on the other 750"""
    if full and folder:
        yield from _classifier(*resnet.load_resnet18(folder), shares=(0.7, 0.5))


def resnet20(full, folder):
    """ResNet-20, fitted on 25 CIFAR-10 images and judged on the other 75"""
    if full and folder:
        yield from _classifier(*resnet.load(folder), shares=(0.7, 0.5))


def small_network(full, folder):
    """Three random convolutions, fitted on 8 smooth random images and judged on 24 others"""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        parts = [part for n in (3, 16, 16) for part in (nn.Conv2d(n, 16, 3), nn.ReLU())]
        images = nn.functional.avg_pool2d(torch.randn(32, 3, 12, 12), 3, 1)
    model = nn.Sequential(*parts[:-1], nn.AdaptiveAvgPool2d(1), nn.Flatten())
    yield from _classifier(model, images, resnet.predict(model, images), shares=(0.5,))


@torch.no_grad()
def _classifier(model, images, labels, shares):
    """Every fourth image is given to `compress`, and the others judge the result."""
    judged = np.arange(len(images)) % 4 > 0
    data, images, labels = images[::4].split(BATCH), images[judged].split(BATCH), labels[judged]
    original = torch.cat([model(batch) for batch in images])
    right = np.mean(original.argmax(1).numpy() == labels)
    yield {"call": "the original", "parameters": "100%", "right": f"{right:.1%}"}
    calls = {f"keep={share}, data": {"keep": share, "data": data} for share in shares}
    calls |= {
        f"keep={shares[-1]}": {"keep": shares[-1]},
        f"rank={shares[-1]}": {"rank": shares[-1]},
    }
    for name, arguments in calls.items():
        small, row = _compressed(model, **arguments)
        output = torch.cat([small(batch) for batch in images])
        accuracy = np.mean(output.argmax(1).numpy() == labels)
        row |= {"right": f"{accuracy:.1%}", "of the original's": f"{accuracy / right:.1%}"}
        row["output change"] = _change(output, original)
        yield {"call": name} | row | (_cost(model, small, images[0]) if "data" in arguments else {})


@torch.no_grad()
def distilbert(full, folder):
    """DistilBERT's Linear layers, fitted on 56 passages of 64 tokens and judged on 16 others"""
    if not full:
        return
    from transformers import AutoModel, AutoTokenizer

    name = "distilbert/distilbert-base-uncased"
    model, tokens = AutoModel.from_pretrained(name).eval(), _passages(AutoTokenizer, name)
    # The widest layers have 3,072 inputs, and need at least that many tokens that are not held out.
    data, judged = [{"input_ids": batch} for batch in tokens[:56].split(14)], tokens[56:]
    linears = {n: m for n, m in model.named_modules() if isinstance(m, nn.Linear)}
    original = model(judged).last_hidden_state
    small, row = _compressed(model, keep=0.7, data=data)
    row["output change"] = _change(small(judged).last_hidden_state, original)
    yield {"call": "keep=0.7, data"} | row | _cost(model, small, judged)

    report = small.tucker_report
    weights = sum(layer.weight.numel() for layer in linears.values())
    share = 1 - (report.parameters_before - report.parameters_after) / weights
    alike = {n: -(-share * m.weight.numel() // sum(m.weight.shape)) for n, m in linears.items()}
    ours = {layer.name: layer.rank[0] for layer in report.layers if not layer.left_alone}
    svds = {n: torch.linalg.svd(m.weight, full_matrices=False) for n, m in linears.items()}
    for title, ranks in ("SVD, one share for all layers", alike), ("SVD, at the same ranks", ours):
        plain, count = copy.deepcopy(model), report.parameters_before
        for layer, rank in ranks.items():
            (u, s, vh), rank = svds[layer], int(rank)
            plain.get_submodule(layer).weight.copy_(u[:, :rank] * s[:rank] @ vh[:rank])
            count += rank * (len(u) + vh.shape[1]) - len(u) * vh.shape[1]
        row = {"call": title, "parameters": f"{count / report.parameters_before:.1%}"}
        yield row | {"output change": _change(plain(judged).last_hidden_state, original)}


@torch.no_grad()
def dinov2(full, folder):
    """DINOv2 on ImageNet images of 112 pixels, judged on 125 others, beside dynamic int8"""
    if not (full and folder):
        return
    from transformers import AutoModel

    images = nn.functional.interpolate(
        resnet.load_resnet18(folder)[1], 112, mode="bilinear", antialias=True
    )
    model, judged = AutoModel.from_pretrained("facebook/dinov2-small").eval(), images[1::8]
    models, rows = {"the original": model}, {}
    for count in 32, 250:
        name, data = f"keep=0.7, {count} images", images[::4][np.linspace(0, 249, count, dtype=int)]
        models[name], rows[name] = _compressed(model, keep=0.7, data=data.split(16))
        rows[name]["reported change"] = f"{models[name].tucker_report.output_change:.3f}"
    models |= {"int8": _int8(model), f"{name}, and int8": _int8(models[name])}
    timed = in_turn({name: partial(each, judged[:BATCH]) for name, each in models.items()}, 5)
    original = model(judged).pooler_output
    for name, each in models.items():
        cosine = nn.functional.cosine_similarity(each(judged).pooler_output, original).mean()
        torch.save(each.state_dict(), file := io.BytesIO())
        yield {"call": name, **rows.get(name, {})} | {
            "cosine": f"{cosine:.2f}",
            "file": f"{file.tell() / 1e6:.0f} MB",
            "forward pass": f"{1e3 * timed[name][0]:.0f} ms",
        }


def _int8(model):
    with ignoring("(?s).*deprecated"):
        return torch.ao.quantization.quantize_dynamic(model, {nn.Linear}, torch.qint8)


@torch.no_grad()
def distilgpt2(full, folder):
    """DistilGPT2, fitted on 56 passages of 64 tokens and judged on 16 others"""
    if not full:
        return
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    model, tokens = AutoModelForCausalLM.from_pretrained(name), _passages(AutoTokenizer, name)
    data, judged = [{"input_ids": batch} for batch in tokens[:56].split(14)], tokens[56:]
    small, row = _compressed(model.eval(), keep=0.7, data=data)
    before, after = (each(judged, labels=judged).loss.exp() for each in (model, small))
    row["perplexity"] = f"{before:.1f} -> {after:.1f}"
    yield {"call": "keep=0.7, data"} | row | _cost(model, small, judged)


def _passages(tokenizers, name):
    """72 passages of the Python language reference, which every Python installation holds."""
    from pydoc_data.topics import topics

    tokenizer = tokenizers.from_pretrained(name)
    paragraphs = sorted({part for text in topics.values() for part in text.split("\n\n")})
    rows = tokenizer(paragraphs, truncation=True, max_length=64)["input_ids"]
    rows = np.array([row for row in rows if len(row) == 64])
    return torch.tensor(np.random.default_rng(0).permutation(rows)[:72])


def _compressed(model, **arguments):
    wall, processor = time.perf_counter(), time.process_time()
    with ignoring("keep without data|the compressed model's output is far"):
        small = compress(model, **arguments)
    report = small.tucker_report
    return small, {
        "parameters": f"{report.parameters_after / report.parameters_before:.1%}",
        "seconds": f"{time.perf_counter() - wall:.0f}",
        "processor seconds": f"{time.process_time() - processor:.0f}",
    }


def _cost(model, small, batch):
    """The chosen layers' multiply-adds, and the time of a forward pass, before and after."""
    report = small.tucker_report
    before = sum(layer.multiply_adds_before for layer in report.layers)
    after = sum(layer.multiply_adds_after for layer in report.layers)
    timed = in_turn({"before": partial(model, batch), "after": partial(small, batch)})
    return {
        "reported change": f"{report.output_change:.3f}",
        "multiply-adds": f"{after / before:.0%}",
        "forward pass": " -> ".join(f"{1e3 * seconds:.0f} ms" for seconds, _ in timed.values()),
    }


def _change(output, original):
    return f"{float((output - original).norm() / original.norm()):.3f}"
