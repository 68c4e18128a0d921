"""Transformers of PyTorch and of Hugging Face. They are tiny, and have random weights."""

import pytest
import torch
import transformers as hf
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from tuckeralt.nn import compress, restore

from .networks import rows, size

pytestmark = [pytest.mark.usefixtures("seeded"), pytest.mark.filterwarnings("ignore:.*far from")]

SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
CONFIGS = {
    "gpt2": hf.GPT2Config(vocab_size=50, n_positions=16, bos_token_id=0, eos_token_id=0, **SIZES),
    "bert": hf.BertConfig(vocab_size=50, max_position_embeddings=16, intermediate_size=96, **SIZES),
    "dinov2": hf.Dinov2Config(image_size=12, patch_size=4, **SIZES),
    "t5": hf.T5Config(vocab_size=50, d_kv=16, d_ff=96, decoder_start_token_id=0, **SIZES),
}
KINDS = {"gpt2": hf.AutoModelForCausalLM, "t5": hf.AutoModelForSeq2SeqLM}


def built(name):
    return KINDS.get(name, hf.AutoModel).from_config(CONFIGS[name]).eval()


def batch(name, length=12):
    if name == "dinov2":
        return {"pixel_values": torch.randn(24, 3, 12, 12)}
    tokens = torch.randint(50, (24, length))
    return {"input_ids": tokens} | ({"labels": tokens} if name == "t5" else {})


@pytest.mark.parametrize("name", CONFIGS)
def test_the_plain_call_works_and_the_saved_folder_gives_the_same_model(name, tmp_path):
    model, x = built(name), batch(name)
    small = compress(model, keep=0.7, data=[x, batch(name, 9)])
    assert 0.68 < size(small) / size(model) <= 0.7
    assert 0 < small.tucker_report.output_change < 1
    small.save_pretrained(tmp_path, max_shard_size="30KB" if name == "bert" else "1GB")
    with torch.device("meta"):
        empty = built(name)
    for architecture in empty, model:
        again = restore(architecture, tmp_path)
        assert size(again) == size(small)
        assert torch.equal(again(**x)[0], small(**x)[0])


def test_a_conv1d_of_low_rank_is_reproduced_and_the_others_stay_what_they_were():
    model, x = built("gpt2"), batch("gpt2")
    layer = model.transformer.h[1].mlp.c_fc
    layer.weight.data, layer.bias.data = torch.randn(32, 3) @ torch.randn(3, 128), torch.randn(128)
    for data in None, [x]:
        small = compress(model, layers={"*.1.mlp.c_fc": 3, "*.0.mlp.c_fc": 32}, data=data)
        assert rows(small)["transformer.h.1.mlp.c_fc"].rank == (3,)
        assert type(small.transformer.h[0].mlp.c_fc) is type(layer)
        assert_close(small(**x).logits, model(**x).logits, atol=1e-4, rtol=0)
        assert not {p.data_ptr() for p in small.parameters()} & {
            p.data_ptr() for p in model.parameters()
        }


def multiply_adds(call):
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        call()
    return counter.get_total_flops()


def test_a_parent_that_asks_for_the_dtype_does_not_form_the_weight():
    model = built("t5")
    small = compress(model, 4, layers=["*.wo"])
    assert all(layer.rank == (4,) for layer in small.tucker_report.layers)
    block, x = small.encoder.block[0].layer[1].DenseReluDense, torch.randn(1, 1, 32)
    assert multiply_adds(lambda: block(x)) == 2 * (32 * 96 + 4 * (96 + 32))
    assert_close(block.wo.weight + 0, block.wo[1].weight @ block.wo[0].weight)
    assert (block.wo.weight.shape, block.half().wo.weight.dtype) == ((32, 96), torch.float16)


def test_the_feed_forward_layers_of_pytorchs_encoder():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 64, batch_first=True), 2).eval()
    x, padding = torch.randn(32, 9, 16), torch.arange(9) >= torch.randint(4, 10, (32, 1))
    small = compress(model, keep=0.7, data=[{"src": x, "src_key_padding_mask": padding}])
    assert size(small) <= 0.7 * size(model)
    assert rows(small)["layers.0.linear1"].multiply_adds_before == 9 * 16 * 64
    expected = small(x, src_key_padding_mask=padding)
    with torch.no_grad():  # where PyTorch would take its fused kernel
        for each in small, restore(model, small.state_dict()):
            assert_close(each(x, src_key_padding_mask=padding), expected)
    assert model.use_nested_tensor


def test_layers_go_by_name_pattern_or_type():
    model = built("bert")
    linears = [name for name, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    assert list(rows(compress(model, 2, layers=nn.Linear))) == linears
    block = type(model.encoder.layer[0].attention)
    assert list(rows(compress(model, 2, layers=[block]))) == [
        n for n in linears if "attention" in n
    ]
    found = rows(compress(model, layers={"encoder.*.query": 2, linears[0]: 3, nn.Linear: 4}))
    assert [found[name].rank[0] for name in linears[:7]] == [3, 4, 4, 4, 4, 4, 2]
    for layers, words in (["decoder.*"], "no layer 'decoder"), ([nn.Conv2d], "or is in, a Conv2d"):
        with pytest.raises(ValueError, match=words):
            compress(model, 2, layers=layers)


def test_a_buffer_that_no_state_holds_cannot_come_from_the_meta_device():
    with torch.device("meta"):
        empty = nn.Linear(8, 8)
        state = compress(nn.Linear(8, 8, device="cpu"), 2, layers=[""]).state_dict()
    assert torch.equal(restore(empty, state)[0].weight, state["0.weight"])
    empty.register_buffer("table", torch.empty(3, device="meta"), persistent=False)
    with pytest.raises(ValueError, match="buffers table"):
        restore(empty, state)


def test_keeping_more_does_not_put_the_whole_loss_on_the_patch_embedding():
    model, x = built("dinov2"), batch("dinov2")
    reports = [compress(model, keep=keep, data=[x]).tucker_report for keep in (0.96, 0.8)]
    assert reports[0].output_change < reports[1].output_change


def test_a_folder_gives_back_fixed_weights_and_the_settings_for_generating(tmp_path):
    heads = {f"{part}_attention_heads": 2 for part in ("encoder", "decoder")}
    small_sizes = {"encoder_ffn_dim": 96, "decoder_ffn_dim": 96, "max_position_embeddings": 16}
    config = hf.MarianConfig(
        vocab_size=50, d_model=32, pad_token_id=0, decoder_start_token_id=0, **heads, **small_sizes,
        encoder_layers=1, decoder_layers=1,
    )  # fmt: skip
    model, x = hf.AutoModelForSeq2SeqLM.from_config(config).eval(), batch("t5")
    model.generation_config.update(repetition_penalty=1.5)
    (small := compress(model, keep=0.7, data=[x])).save_pretrained(tmp_path)
    with torch.device("meta"):
        again = restore(hf.AutoModelForSeq2SeqLM.from_config(config).eval(), tmp_path)
    assert torch.equal(again(**x).logits, small(**x).logits)
    assert again.generation_config.repetition_penalty == 1.5


def test_experts_that_saving_rearranged_get_advice_that_works(tmp_path):
    config = hf.MixtralConfig(
        vocab_size=50, num_local_experts=2, num_key_value_heads=2, intermediate_size=8, **SIZES
    )
    model, x = hf.AutoModel.from_config(config).eval(), batch("bert")
    small = compress(model, rank=8, layers=["*.self_attn"])
    small.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="save_original_format=False"):
        restore(model, tmp_path)
    small.save_pretrained(tmp_path, save_original_format=False)
    assert torch.equal(restore(model, tmp_path)(**x)[0], small(**x)[0])


def test_a_batch_that_cannot_be_split_is_still_checked_and_one_of_lists_is_named():
    model, x = built("gpt2"), batch("gpt2") | {"position_ids": torch.arange(12)[None]}
    for block in model.transformer.h:
        block.mlp.c_proj.weight.data *= 100
    with pytest.warns(UserWarning, match="far from"):
        small = compress(model, rank=1, layers="*.mlp", data=[x])
    assert small.tucker_report.output_change is None
    with pytest.raises(TypeError, match="return_tensors"):
        compress(model, keep=0.7, data=[{"input_ids": [[1, 2, 3]]}])
