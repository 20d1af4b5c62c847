defaults:
  - base/network
  - _self_

name: clip
model: ViT-B-32-quickgelu  # an open_clip name, local-dir:FOLDER, or a model config ending in .json
weights: openai  # a pretrained tag or a local file
preprocess: null  # for a local file, the pretrained tag whose preprocessing it needs
crop: true  # as the model's own preprocessing does; false squeezes the whole image in
templates: null  # zero-shot prompts, each with {} for the class name
