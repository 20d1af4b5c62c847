"""The published models, downloaded by name."""

import csv

import numpy as np
import pandas as pd
import pytest
import torch
import transformers as hf
from helpers import hf_encoder, job
from PIL import Image
from sklearn.datasets import load_sample_images

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.datasets.draws import profile_counts
from tailmargin.datasets.named import data_root, load_named
from tailmargin.encoders.batches import small_pixels
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.clip import load_clip
from tailmargin.encoders.spec import DEFAULT_MODELS, MULTILINGUAL_MODEL, EncoderSpec
from tailmargin.examples.images import Images
from tailmargin.examples.texts import Texts

pytestmark = pytest.mark.hub
CLIP = "ViT-B-32-quickgelu"


@pytest.mark.parametrize("name", ["facebook/dinov2-small", "google/vit-base-patch16-224"])
def test_image_features_are_the_librarys(name):
    photos = load_sample_images().images
    pixels = hf.AutoImageProcessor.from_pretrained(name)(photos, input_data_format="channels_last", return_tensors="pt")
    with torch.no_grad():
        expected = hf.AutoModel.from_pretrained(name, use_kernels=False)(**pixels).last_hidden_state[:, 0]
    np.testing.assert_allclose(hf_encoder(name, "images").features(Images(np.stack(photos))), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "prompt"), [("sentence-transformers/all-MiniLM-L6-v2", None), ("intfloat/e5-small-v2", "query: ")]
)
def test_text_features_are_those_of_sentence_transformers(name, prompt):
    from sentence_transformers import SentenceTransformer

    texts = ["Where is my card?", "", "Wo ist meine Karte?", "我的卡在哪里？", "It never came. " * 20_000]
    with pytest.warns(UserWarning, match="1 of the texts had to be cut"):
        ours = hf_encoder(name, "texts").features(Texts(np.array(texts, dtype=object)))
    theirs = SentenceTransformer(name, model_kwargs={"use_kernels": False}).encode(texts, prompt=prompt)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.shared
def test_cifar_at_168_pixels_gives_the_shared_embeddings(shared):
    images = load_named("cifar100").test.inputs[np.arange(0, 10_000, 1000)]
    expected = np.load(shared / "cifar100-lt-dinov2.npz")["X_test"][::1000]
    assert hf_encoder("facebook/dinov2-small", "images", 168).features(images) == pytest.approx(expected, abs=0.01)


@pytest.mark.shared
def test_two_commands_on_banking77_give_the_errors_of_its_embeddings(tmp_path, shared, capsys):
    train, test = (pd.read_csv(shared / f"text/banking77-{part}.csv") for part in ("train", "test"))
    arrays, (names, y) = np.load(shared / "banking77-minilm.npz"), np.unique(train.category, return_inverse=True)
    counts = profile_counts("exponential", 77, 100, 20)
    rows = np.sort(np.concatenate([np.flatnonzero(y == k)[:count] for k, count in enumerate(counts)]))
    train.assign(number=y).iloc[rows].to_csv(tmp_path / "cut.csv", index=False)

    def predicted(label):
        main(["fit", str(tmp_path / "cut.csv"), "--label", label, "--text", "text", "--out", str(tmp_path / "m")])
        capsys.readouterr()
        main(["predict", str(tmp_path / "m"), str(shared / "text/banking77-test.csv")])
        return [row[0] for row in csv.reader(capsys.readouterr().out.splitlines()[1:])]

    # Only the texts can use their classes' names as examples, so the embeddings are matched by numbered classes.
    ours = names[list(map(int, predicted("number")))]
    theirs = tm.TailMarginClassifier().fit(arrays["X_train"][rows], names[y[rows]]).predict(arrays["X_test"])
    errors = [(test.category != each).groupby(test.category).mean() for each in (ours, theirs, predicted("category"))]
    assert errors[0].agg(["mean", "max"]).tolist() == pytest.approx(errors[1].agg(["mean", "max"]).tolist(), abs=0.005)
    assert errors[2].mean() < errors[0].mean() < 0.15


@pytest.mark.shared
def test_adapting_dinov2_beats_its_frozen_features(tmp_path):
    data = ["dataset=cifar100", "dataset.classes=[bear,beaver,camel,cattle]", "dataset.counts=[60,30,15,8]"]
    frozen = job(
        tmp_path / "frozen",
        *data,
        "encoder=hf",
        "encoder.size=56",
        "backbone=linear",
        "solver=exact",
        "loss.tuning=auto",
    )
    short = ["backbone.size=56", "backbone.batch_size=16", "trainer.max_epochs=5", "trainer.check_val_every_n_epoch=5"]
    adapted = job(tmp_path / "adapted", *data, "experiment=adapt", *short)
    assert adapted["test"]["balanced_error"] < frozen["test"]["balanced_error"]
    assert (tmp_path / "adapted/model.npz").stat().st_size < 2e6


SCRIPTS = {
    "Chinese": "我昨天申请的银行卡到现在还没有收到，请帮我查询一下。",
    "Thai": "บัตรของฉันยังมาไม่ถึง ช่วยตรวจสอบให้หน่อยได้ไหม",
    "Russian": "Моя карта до сих пор не пришла, проверьте, пожалуйста.",
    "Arabic": "لم تصل بطاقتي حتى الآن، أرجو التحقق من ذلك.",
    "Hindi": "मेरा कार्ड अभी तक नहीं आया है, कृपया जाँच करें।",
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_only_an_encoder_that_cannot_read_a_script_warns_of_it(recwarn, script):
    texts = Texts(np.array([SCRIPTS[script], "Où est ma carte ?", "My card 🙂"], dtype=object))
    hf_encoder(MULTILINGUAL_MODEL, "texts").features(texts)
    assert not [each for each in recwarn if "script" in str(each.message)]
    with pytest.warns(UserWarning, match=f"1 of the texts are mostly in a script .* such as {MULTILINGUAL_MODEL}"):
        hf_encoder(DEFAULT_MODELS["texts"], "texts").features(texts)


def test_clips_features_are_the_librarys_and_its_prompts_know_the_photographs():
    import open_clip

    photos = list(map(Image.fromarray, load_sample_images().images))
    model, _, preprocess = open_clip.create_model_and_transforms(CLIP, "openai")
    with torch.no_grad():
        expected = model.eval().encode_image(torch.stack(list(map(preprocess, photos))))
    encoder = load_clip(CLIP, "openai", None, "encoder")
    features = encoder.features(Images(np.stack(photos)))
    np.testing.assert_allclose(features, expected, atol=1e-4)
    vectors, scale = encoder.zero_shot(["dog", "temple", "car", "flower"], None)
    assert (features @ vectors.numpy().T).argmax(axis=1).tolist() == [1, 3] and scale == pytest.approx(100)


@pytest.mark.shared
@pytest.mark.parametrize(
    "spec", [EncoderSpec("clip", CLIP, weights="openai"), EncoderSpec("hf", DEFAULT_MODELS["images"])]
)
def test_preprocessing_on_the_device_keeps_the_features(spec):
    encoder, images = build_encoder(spec, "encoder"), load_named("cifar100").test.inputs[np.arange(0, 10_000, 500)]
    pixels, preprocessing = small_pixels(encoder.batch, images, torch.device("cpu"))
    with torch.no_grad():
        ours = encoder.body(preprocessing(torch.from_numpy(pixels)))
    assert torch.cosine_similarity(ours, torch.from_numpy(encoder.features(images))).min() > 0.999


@pytest.mark.shared
def test_the_papers_fine_tuning_starts_from_clips_zero_shot_classifier(tmp_path, monkeypatch):
    monkeypatch.setenv("TAILMARGIN_DATA", str(data_root() / "lossless"))
    few = ["dataset.counts=[8,4,2]", "dataset.test_counts=20", "trainer.max_epochs=1"]
    results = job(tmp_path, "experiment=finetune_3", "loss=ce", *few)
    assert results["solver"]["steps"] == 1 and results["test"]["balanced_error"] < 0.1
