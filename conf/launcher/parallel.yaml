# @package _global_
defaults:
  - override /hydra/launcher: joblib

launcher:
  name: parallel
  jobs: -1  # at once; -1 is one for each core. The cores are divided between them.

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: ${launcher.jobs}
    batch_size: "1"
