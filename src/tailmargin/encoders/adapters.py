"""LoRA (Hu et al. 2022) on a transformer's queries and values, through peft."""

import warnings

from torch import nn

from tailmargin.encoders.seeds import seeded
from tailmargin.exceptions import InputError

# Where the three projections are one matrix, the keys are adapted with them.
_LAYERS = {
    *("query", "value", "q_proj", "v_proj", "query_proj", "value_proj", "q_lin", "v_lin", "q", "v", "kv"),
    *("qkv", "qkv_proj", "Wqkv", "query_key_value", "c_attn"),
}


def add_lora(body: nn.Module, rank: int, seed: int, name: str) -> None:
    """Add adapters to `body` in place, and freeze the rest. They start as no change, and `seed` decides how."""
    from peft import LoraConfig, inject_adapter_in_model

    layers = []
    matrices = []
    for path, module in body.named_modules():
        is_projection = path.rpartition(".")[2] in _LAYERS and getattr(getattr(module, "weight", None), "ndim", 0) == 2
        if is_projection or isinstance(module, nn.MultiheadAttention):
            layers.append(path)
        elif getattr(module, "in_proj_weight", None) is not None:  # open_clip's own attention
            matrices.append(f"{path}.in_proj_weight")
        if hasattr(module, "qkv_bias_separate"):  # timm's BEiT and EVA otherwise go round the layer, to its weight
            setattr(module, "qkv_bias_separate", True)  # noqa: B010
    if not layers and not matrices:
        raise InputError(
            f"backbone.adapter=lora needs a transformer, and {name} has no attention layers that it knows. "
            "Choose a transformer, or set backbone.adapter=none."
        )
    config = LoraConfig(r=rank, lora_alpha=rank, target_modules=layers, target_parameters=matrices or None)
    with seeded(seed), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about layer types, which it handles
        inject_adapter_in_model(config, body)
