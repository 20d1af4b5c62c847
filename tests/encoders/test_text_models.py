"""Text models against sentence-transformers, on tiny ones that it writes."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
import transformers as hf
from conftest import TINY
from helpers import hf_encoder, job, tickets
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules as st

import tailmargin as tm
from tailmargin import InputError
from tailmargin.examples.texts import Texts

SENTENCES = ["a cat", "", "Дом, кот", "many words " * 30, "日本語 🙂", "dog"]
TEXTS = Texts(np.array(SENTENCES, dtype=object))
TEMPLATE = "{% for message in messages %}ask {{ message['content'] }} end{% endfor %}"


@pytest.mark.parametrize(
    ("pooling", "more"), [(None, False), ("cls", False), ("lasttoken", True), (("mean_sqrt_len_tokens", "max"), True)]
)
def test_plain_pooling_gives_the_librarys_features(tmp_path, tiny_bert, pooling, more):
    folder = str(tiny_bert)
    theirs = SentenceTransformer(folder)
    if pooling:
        folder = str(tmp_path / "m")
        pool = st.Pooling(32, pooling)
        modules = [st.Transformer(str(tiny_bert), max_seq_length=20), pool]
        modules += [st.Dense(pool.get_embedding_dimension(), 8), st.Normalize()] * more
        prompts = {"prompts": {"own": "topic "}, "default_prompt_name": "own"} if more else {}
        theirs = SentenceTransformer(modules=modules, **prompts)
        theirs.save(folder, create_model_card=False)
    with pytest.warns(UserWarning, match=f"1 of the texts had to be cut to the model's {20 if pooling else 42} tokens"):
        ours = hf_encoder(folder, "texts").features(TEXTS)
    np.testing.assert_allclose(ours, theirs.encode(SENTENCES), atol=1e-5)


@pytest.mark.slow
def test_plain_pooling_does_not_wait_for_the_library_to_import(tmp_path, tiny_bert):
    SentenceTransformer(str(tiny_bert)).save(str(tmp_path / "m"), create_model_card=False)
    program = f"""
import sys
from tailmargin.encoders.building import EncoderSpec, build_encoder
build_encoder(EncoderSpec("hf", {str(tmp_path / "m")!r}, "texts"), "encoder")
print("sentence_transformers" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def transformer(folder, tiny_bert, kind, template=None):
    """The folder of a bare network of this kind, with the tokenizer of `tiny_bert`."""
    tokenizer = hf.AutoTokenizer.from_pretrained(tiny_bert, model_max_length=42)
    tokenizer.chat_template = template
    size = {"vocab_size": len(tokenizer)}
    decoder = {**TINY, **size, "num_key_value_heads": 2, "initializer_range": 0.3}
    t5 = hf.T5Config(d_model=32, d_kv=8, d_ff=32, num_layers=1, num_heads=2, **size)
    torch.manual_seed(0)
    networks = {
        "bert": lambda: hf.BertModel(hf.BertConfig(initializer_range=0.3, **TINY, **size)),
        "roberta": lambda: hf.RobertaForMaskedLM(hf.RobertaConfig(**TINY, **size)),
        "llama": lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**decoder)),
        "llama that looks ahead": lambda: hf.LlamaModel(hf.LlamaConfig(is_causal=False, **decoder)),
        "t5": lambda: hf.T5ForConditionalGeneration(t5),
        "t5 encoder": lambda: hf.T5EncoderModel(t5),
    }
    networks[kind]().save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def with_settings(folder, file, **settings):
    path = folder / file
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def assert_gives_the_librarys_features(folder):
    expected = SentenceTransformer(str(folder)).encode(SENTENCES)
    assert np.ptp(expected, axis=0).max() > 1e-2
    encoder = hf_encoder(folder, "texts")
    np.testing.assert_allclose(encoder.features(TEXTS), expected, atol=1e-5)
    return expected


@pytest.mark.filterwarnings("ignore:.* of the texts")
@pytest.mark.parametrize("saved_by_the_library", [False, True])
@pytest.mark.parametrize(
    ("kind", "template"),
    [(kind, None) for kind in ("roberta", "llama", "llama that looks ahead", "t5", "t5 encoder")]
    + [("llama", TEMPLATE)],
)
def test_each_kind_of_network_gives_the_librarys_features(tmp_path, tiny_bert, kind, template, saved_by_the_library):
    folder = transformer(tmp_path / "bare", tiny_bert, kind, template)
    if saved_by_the_library:
        network = SentenceTransformer(folder)
        folder = str(tmp_path / "m")
        network.save(folder, create_model_card=False)
    assert_gives_the_librarys_features(folder)


# Each has the file that holds the settings.
SETTINGS = {
    "truncate_dim": ("config_sentence_transformers.json", {"truncate_dim": 8}),
    "config_args": ("sentence_bert_config.json", {"config_args": {"hidden_act": "tanh"}}),
    "processing_kwargs": ("sentence_bert_config.json", {"processing_kwargs": {"text": {"max_length": 8}}}),
    "include_prompt": ("1_Pooling/config.json", {"include_prompt": False}),
    "weighted mean": ("1_Pooling/config.json", {"pooling_mode": "weightedmean"}),
}


@pytest.mark.filterwarnings("ignore:.* of the texts")
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_beyond_plain_pooling_is_followed(tmp_path, tiny_bert, name):
    file, settings = SETTINGS[name]
    modules = [st.Transformer(transformer(tmp_path / "bare", tiny_bert, "bert")), st.Pooling(32, "mean")]
    network = SentenceTransformer(modules=modules, prompts={"own": "on "}, default_prompt_name="own")
    network.save(str(tmp_path / "m"), create_model_card=False)
    before = assert_gives_the_librarys_features(tmp_path / "m")
    with_settings(tmp_path / "m", file, **settings)
    after = assert_gives_the_librarys_features(tmp_path / "m")
    assert before.shape != after.shape or np.abs(before - after).max() > 1e-2
    if file != "1_Pooling/config.json":
        released = hf_encoder(tmp_path / "m", "texts", released=True)
        np.testing.assert_allclose(released.features(TEXTS), before, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.* of the texts")
@pytest.mark.parametrize("name", ["static", "layer norm"])
def test_other_modules_are_the_librarys(tmp_path, tiny_bert, name):
    torch.manual_seed(0)
    modules = [st.StaticEmbedding(hf.AutoTokenizer.from_pretrained(tiny_bert), embedding_dim=8)]
    if name == "layer norm":
        modules = [st.Transformer(str(tiny_bert)), st.Pooling(32, "max"), st.LayerNorm(32)]
    SentenceTransformer(modules=modules).save(str(tmp_path / "m"), create_model_card=False)
    assert_gives_the_librarys_features(tmp_path / "m")


@pytest.fixture
def truncated(tmp_path, tiny_bert):
    SentenceTransformer(str(tiny_bert), truncate_dim=8).save(str(tmp_path / "m"), create_model_card=False)
    return tmp_path / "m"


def test_the_library_never_fills_in_missing_weights(truncated):
    weights = load_file(truncated / "model.safetensors")
    del weights["encoder.layer.0.output.dense.weight"]
    save_file(weights, truncated / "model.safetensors")
    torch.manual_seed(0)
    with pytest.raises(InputError, match=r"its weights lack .*layer\.0\.output\.dense\.weight"):
        hf_encoder(truncated, "texts")


def test_a_model_that_the_library_runs_can_be_fine_tuned(tmp_path, truncated):
    frame = tickets([30, 12, 6])
    frame.to_csv(tmp_path / "tickets.csv", index=False)
    table = ["dataset=table", f"dataset.path={tmp_path / 'tickets.csv'}", "dataset.label=topic", "dataset.text=body"]
    network = ["backbone=hf", f"backbone.model={truncated}", "trainer.max_epochs=20", "backbone.lr=0.01"]
    job(tmp_path / "run", *table, *network)
    assert (tm.load(tmp_path / "run").predict(frame) == frame.topic).mean() > 0.9


@pytest.mark.parametrize(
    ("folder", "prefix", "text"),
    [
        ("e5-small-v2", None, "query: a cat"),
        ("models--intfloat--multilingual-e5-base/snapshots/0123", None, "query: a cat"),
        ("e5-small-v2", "", "a cat"),
        ("e5-small-v2", "on ", "on a cat"),
        ("e5-base-vs-minilm/minilm", None, "a cat"),
    ],
)
def test_only_e5_gets_its_prefix_unless_another_is_given(tmp_path, tiny_bert, folder, prefix, text):
    found = hf_encoder(shutil.copytree(tiny_bert, tmp_path / folder), "texts", prefix=prefix).features(TEXTS[:1])
    np.testing.assert_allclose(found, SentenceTransformer(str(tiny_bert)).encode([text]), atol=1e-6)
