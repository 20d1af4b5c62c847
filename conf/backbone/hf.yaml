defaults:
  - base/network
  - _self_

name: hf
model: null  # a Hugging Face name or a folder; null is facebook/dinov2-small, or all-MiniLM-L6-v2 for text
prefix: null  # put before each text; null is the model's own, such as e5's "query: "
crop: true  # as the model's own preprocessing does; false squeezes the whole image in
optimizer: adamw
lr: 5.0e-5  # for the whole network; adapters, or the head alone, want about 1e-3
