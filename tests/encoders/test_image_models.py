"""Image models against their own libraries, on tiny ones that those libraries write."""

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from conftest import TINY
from helpers import hf_encoder
from PIL import Image

from tailmargin import InputError
from tailmargin.encoders.building import build_encoder
from tailmargin.encoders.spec import EncoderSpec
from tailmargin.examples.images import Images

PICTURES = Images(np.random.default_rng(0).integers(0, 255, (5, 20, 30, 3), dtype=np.uint8))
VISION = {**TINY, "image_size": 16, "patch_size": 8}
TEXT = {**TINY, "vocab_size": 9}
TIMM_VIT = {"img_size": 16, "patch_size": 8, "embed_dim": 24, "depth": 1}


def clip():
    return hf.CLIPModel(hf.CLIPConfig(text_config=TEXT, vision_config=VISION, projection_dim=8))


def siglip_config():
    return hf.SiglipConfig(text_config=TEXT, vision_config=VISION)


def cropping():
    return hf.CLIPImageProcessor(size={"shortest_edge": 18}, crop_size=16)


def squeezing():
    return hf.ViTImageProcessor(size=16)


def seen_by_the_classifier(model, pixels):
    seen = []
    model.classifier.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    model(pixels)
    return seen[0].flatten(1)


def pooled(model, pixels):
    return model(pixels).pooler_output


def of_the_image_tower(model, pixels):
    return model.get_image_features(pixels).pooler_output


def mean_patch(model, pixels):
    return model(pixels).last_hidden_state.mean(dim=1)


# Each has the published model, its processor, and its features.
IMAGE_MODELS = {
    "dinov2": (lambda: hf.Dinov2Model(hf.Dinov2Config(**VISION)), cropping, pooled),
    "vit with no pooler": (
        lambda: hf.ViTForImageClassification(hf.ViTConfig(**VISION)),
        squeezing,
        seen_by_the_classifier,
    ),
    "resnet": (
        lambda: hf.ResNetForImageClassification(hf.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])),
        lambda: hf.ConvNextImageProcessor(size={"shortest_edge": 16}),
        seen_by_the_classifier,
    ),
    "swin": (
        lambda: hf.SwinForImageClassification(
            hf.SwinConfig(image_size=16, patch_size=4, embed_dim=8, depths=[1], num_heads=[2], window_size=2)
        ),
        squeezing,
        seen_by_the_classifier,
    ),
    "clip": (clip, cropping, of_the_image_tower),
    "clip's classifier": (lambda: hf.CLIPForImageClassification(clip().config), cropping, seen_by_the_classifier),
    "siglip": (lambda: hf.SiglipModel(siglip_config()), squeezing, of_the_image_tower),
    "siglip's classifier": (
        lambda: hf.SiglipForImageClassification(siglip_config()),
        squeezing,
        seen_by_the_classifier,
    ),
    "headless siglip": (
        lambda: hf.SiglipVisionModel(hf.SiglipVisionConfig(vision_use_head=False, **VISION)),
        squeezing,
        mean_patch,
    ),
    "i-jepa": (lambda: hf.IJepaForImageClassification(hf.IJepaConfig(**VISION)), squeezing, seen_by_the_classifier),
    "headless aimv2": (
        lambda: hf.Aimv2VisionModel(hf.Aimv2VisionConfig(use_head=False, **VISION)),
        cropping,
        mean_patch,
    ),
    "data2vec": (
        lambda: hf.Data2VecVisionForImageClassification(hf.Data2VecVisionConfig(**VISION)),
        squeezing,
        seen_by_the_classifier,
    ),
}


def saved(folder, name):
    torch.manual_seed(0)
    make_model, make_processor, features = IMAGE_MODELS[name]
    model = make_model().eval()
    processor = make_processor()
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor, features


def pixels_of(processor):
    return processor([PICTURES.open(index) for index in range(len(PICTURES))], return_tensors="pt")["pixel_values"]


@pytest.mark.parametrize("name", IMAGE_MODELS)
def test_features_are_the_librarys(tmp_path, name):
    model, processor, features = saved(tmp_path / "m", name)
    expected = features(model, pixels_of(processor)).detach().numpy()
    assert np.ptp(expected, axis=0).max() > 1e-3
    np.testing.assert_allclose(hf_encoder(tmp_path / "m", "images").features(PICTURES), expected, atol=1e-5)


@pytest.mark.parametrize("name", IMAGE_MODELS)
def test_another_size_works_or_is_refused(tmp_path, name):
    saved(tmp_path / "m", name)
    if name in ("headless aimv2", "clip's classifier"):  # these have no way to stretch their positions
        with pytest.raises(InputError, match="cannot read images of 24 pixels"):
            hf_encoder(tmp_path / "m", "images", 24)
        return
    own, larger = (hf_encoder(tmp_path / "m", "images", size) for size in (None, 24))
    assert larger.batch.sample().shape[2:] == (24, 24)
    assert larger.features(PICTURES).shape == (5, own.width)
    assert not np.allclose(larger.features(PICTURES), own.features(PICTURES))


def test_a_released_model_still_takes_the_first_patch(tmp_path):
    model, processor, _ = saved(tmp_path / "m", "i-jepa")
    expected = model.ijepa(pixels_of(processor)).last_hidden_state[:, 0].detach()
    hf_encoder(tmp_path / "m", "images").features(PICTURES)  # the cache must not mix the two up
    found = hf_encoder(tmp_path / "m", "images", released=True).features(PICTURES)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def timm_folder(folder, through_hf=True):
    """Save a timm model as transformers or timm itself does, and return it without its head."""
    torch.manual_seed(0)
    model = timm.create_model("vit_tiny_patch16_224", pretrained_cfg_overlay={"input_size": (3, 16, 16)}, **TIMM_VIT)
    if through_hf:
        config = hf.TimmWrapperConfig(
            architecture="vit_tiny_patch16_224", model_args=TIMM_VIT, pretrained_cfg=model.pretrained_cfg
        )
        wrapper = hf.TimmWrapperForImageClassification(config)
        wrapper.save_pretrained(folder)
        model.load_state_dict({k: v for k, v in wrapper.timm_model.state_dict().items() if "head" not in k}, False)
    else:
        timm.models.save_for_hf(model, folder, model_args=TIMM_VIT, safe_serialization=True)
    model.reset_classifier(0)
    return model.eval()


@pytest.mark.parametrize("size", [None, 24])
def test_a_timm_model_from_hugging_face_gives_timms_features(tmp_path, size):
    model = timm_folder(tmp_path / "m")
    settings = timm.data.resolve_model_data_config(model)
    if size:
        model.set_input_size(img_size=(size, size))
        settings |= {"input_size": (3, size, size), "crop_pct": 1.0}
    transform = timm.data.create_transform(**settings)
    expected = model(torch.stack([transform(PICTURES.open(index)) for index in range(5)])).detach()
    np.testing.assert_allclose(hf_encoder(tmp_path / "m", "images", size).features(PICTURES), expected, atol=1e-5)


@pytest.mark.parametrize("size", [None, 24])
@pytest.mark.parametrize("name", ["dinov2", "resnet", "timm through hf", "timm", "open_clip"])
def test_only_an_encoder_that_may_crop_misses_an_images_edges(tmp_path, tiny_clip, name, size):
    description = {"library": "hf", "model": str(tmp_path / "m")}
    if name == "open_clip":
        description = {"library": "clip", "model": str(tiny_clip[0]), "weights": str(tiny_clip[1])}
    elif "timm" in name:
        timm_folder(tmp_path / "m", through_hf=name != "timm")
        if name == "timm":
            description = {"library": "timm", "model": f"local-dir:{tmp_path / 'm'}", "weights": "default"}
    else:
        saved(tmp_path / "m", name)
    plain = np.full((90, 120, 3), 200, np.uint8)
    marked = plain.copy()
    marked[:, :4] = 0
    for crop in (True, False):
        encoder = build_encoder(EncoderSpec(**description, size=size, crop=crop), "encoder")
        first, second = encoder.batch([Image.fromarray(plain), Image.fromarray(marked)])
        assert torch.equal(first, second) == crop
        assert first.shape[1:] == (size or 16, size or 16)


def naflex():
    config = hf.Siglip2Config(text_config=TEXT, vision_config={**TINY, "patch_size": 8, "num_patches": 4})
    return hf.Siglip2Model(config), hf.Siglip2ImageProcessor(patch_size=8, max_num_patches=4)


def detr():
    backbone = hf.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
    sizes = {"d_model": 16, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8, "encoder_layers": 1, "decoder_layers": 1}
    return hf.DetrForObjectDetection(hf.DetrConfig(backbone_config=backbone, **sizes)), hf.DetrImageProcessor()


def with_code_of_its_own():
    config = hf.ViTConfig(auto_map={"AutoModel": "modeling_own.OwnModel"}, **VISION)
    return hf.ViTModel(config), squeezing()


@pytest.mark.parametrize(
    ("make", "noun", "message"),
    [
        (naflex, "images", "is a Siglip2Model, which reads each image as a number of patches or tiles that varies"),
        (detr, "images", "is a DetrForObjectDetection, which decodes each image into several outputs"),
        (with_code_of_its_own, "images", "is a ViTModel, which needs code of its own"),
        (lambda: (clip(), cropping()), "texts", "is a CLIPModel, which pairs texts with images"),
        (lambda: (hf.ViTModel(hf.ViTConfig(**VISION)),), "texts", "is a ViTModel, which does not read texts"),
    ],
)
def test_any_other_kind_is_refused_by_name(tmp_path, make, noun, message):
    for part in make():
        part.save_pretrained(tmp_path / "m")
    with pytest.raises(InputError, match=message):
        hf_encoder(tmp_path / "m", noun)
