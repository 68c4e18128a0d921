"""A restored model gives the saved one's outputs bit for bit. The models are tiny and random."""

import pytest
import torch
import transformers as hf
from torch import nn

from tuckeralt.nn import compress, restore

pytestmark = pytest.mark.usefixtures("seeded")

WIDTH = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
TEXT = WIDTH | {"vocab_size": 50, "intermediate_size": 64, "pad_token_id": 0}
DECODER = TEXT | {"num_key_value_heads": 2, "head_dim": 16}
VISION = WIDTH | {"image_size": 8, "patch_size": 4, "intermediate_size": 64}
PAIR = {"vocab_size": 50, "d_model": 32, "pad_token_id": 0, "decoder_start_token_id": 0} | {
    f"{part}_{name}": size
    for part in ("encoder", "decoder")
    for name, size in [("layers", 1), ("attention_heads", 2), ("ffn_dim", 64)]
}
T5 = {"vocab_size": 50, "d_model": 32, "d_kv": 16, "d_ff": 64, "num_layers": 1, "num_heads": 2}
TOKENS, PIXELS = torch.arange(2, 14).reshape(2, 6), torch.linspace(-1, 1, 384).reshape(2, 3, 8, 8)
WORDS, IMAGES = {"input_ids": TOKENS}, {"pixel_values": PIXELS}
BOTH = IMAGES | {"input_ids": torch.cat([torch.full((2, 4), 49), TOKENS], 1)}
SEQUENCES = WORDS | {"decoder_input_ids": TOKENS}


def composite(kind, text, vision, **more):
    parts = {"text_config": DECODER | {"model_type": text}}
    parts["vision_config"] = VISION | {"model_type": vision, "projection_dim": 32}
    return hf.AutoConfig.for_model(kind, **parts, image_token_index=49, **more)


FAMILIES = {
    "bert": (hf.AutoModelForMaskedLM, lambda: hf.BertConfig(**TEXT), WORDS),
    "roberta": (hf.AutoModel, lambda: hf.RobertaConfig(**TEXT), WORDS),
    "gpt2": (hf.AutoModelForCausalLM, lambda: hf.GPT2Config(vocab_size=50, **WIDTH), WORDS),
    "llama": (hf.AutoModelForCausalLM, lambda: hf.LlamaConfig(**DECODER), WORDS),
    "gemma": (hf.AutoModelForCausalLM, lambda: hf.GemmaConfig(**DECODER), WORDS),
    "t5": (hf.AutoModelForSeq2SeqLM, lambda: hf.T5Config(**T5), SEQUENCES),
    "bart": (hf.AutoModelForSeq2SeqLM, lambda: hf.BartConfig(**PAIR), SEQUENCES),
    "marian": (hf.AutoModelForSeq2SeqLM, lambda: hf.MarianConfig(**PAIR), SEQUENCES),
    "vit": (hf.AutoModel, lambda: hf.ViTConfig(**VISION), IMAGES),
    "clip": (
        hf.AutoModel,
        lambda: hf.CLIPConfig(text_config=TEXT, vision_config=VISION, projection_dim=16),
        WORDS | IMAGES,
    ),
    "llava": (
        hf.AutoModelForImageTextToText,
        lambda: composite("llava", "llama", "clip_vision_model", vision_feature_layer=-1),
        BOTH,
    ),
    "paligemma": (
        hf.AutoModelForImageTextToText,
        lambda: composite("paligemma", "gemma", "siglip_vision_model", projection_dim=32),
        BOTH,
    ),
}


def check(kind, small, inputs, folder):
    small.save_pretrained(folder)
    config = hf.AutoConfig.from_pretrained(folder)
    with torch.device("meta"):
        empty = kind.from_config(config)
    for architecture in empty, kind.from_config(config):
        for source in folder, small.state_dict():
            again = restore(architecture, source).eval()
            assert torch.equal(again(**inputs)[0], small(**inputs)[0])
            assert len([*again.parameters()]) == len([*small.parameters()])
            saved = dict(small.named_buffers())
            assert all(torch.equal(x, saved[name]) for name, x in again.named_buffers())
    assert all(x.is_meta for x in empty.parameters())


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family(name, tmp_path):
    kind, config, inputs = FAMILIES[name]
    small = compress(
        kind.from_config(config()).eval(), 4, layers=nn.Linear if name != "gpt2" else "*.mlp"
    )
    check(kind, small, inputs, tmp_path)


@pytest.mark.parametrize("when", ["built", "before", "after"])
def test_half_precision_however_it_came_about(when, tmp_path):
    kind, config, inputs = FAMILIES["llama"]
    model = kind.from_config(config(), dtype=torch.bfloat16 if when == "built" else None).eval()
    small = compress(model.bfloat16() if when == "before" else model, 4, layers="*.mlp")
    check(kind, small.bfloat16() if when == "after" else small, inputs, tmp_path)


def test_layers_that_stay_in_single_precision(tmp_path):
    kind, config, inputs = FAMILIES["t5"]
    kind.from_config(config()).save_pretrained(tmp_path / "whole")
    model = kind.from_pretrained(tmp_path / "whole", dtype=torch.float16)
    assert {x.dtype for x in model.parameters()} == {torch.float16, torch.float32}
    check(kind, compress(model, 4, layers=nn.Linear), inputs, tmp_path / "small")


def test_an_output_layer_that_the_config_ties_and_the_folder_holds_apart(tmp_path):
    kind, config, inputs = FAMILIES["t5"]
    model = kind.from_config(config()).eval()
    model.lm_head.weight = nn.Parameter(torch.randn(50, 32))
    check(kind, compress(model, 4, layers="*.DenseReluDense"), inputs, tmp_path)


def test_what_cannot_be_restored_is_refused():
    shared = nn.Linear(4, 4)
    state = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)).state_dict()
    with pytest.raises(ValueError, match="cannot hold the saved values"):
        restore(nn.Sequential(shared, shared), state)
    shared.scale = torch.ones(4, device="meta")
    with pytest.raises(ValueError, match="scale"):
        restore(shared, shared.state_dict())
    kind, config, _ = FAMILIES["bert"]
    with torch.device("meta"):
        empty = kind.from_config(config())
        empty.bert.register_buffer("table", torch.ones(3), persistent=False)
    with pytest.raises(ValueError, match=r"bert\.table"):
        restore(empty, kind.from_config(config()).state_dict())
