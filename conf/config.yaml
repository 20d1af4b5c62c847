# Later groups may choose earlier ones: a dataset picks its backbone, and a backbone or a loss its solver.
defaults:
  - _self_
  - solver: gd
  - backbone: linear
  - encoder: pixels
  - dataset: gmm
  - loss: ma
  - trainer: default
  - logger: wandb
  - launcher: local
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
theory: auto  # on real data, leave-one-out scores; class_means is the paper's model fitted to the kernel
objective: auto  # what a sweeper is given: the estimated or predicted worst class, or a name such as theory/macro_f1
resume: null  # the folder of an interrupted run

hydra:
  help:
    app_name: tailmargin
  job:
    name: train
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${tailmargin_launch:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${tailmargin_launch:}
    subdir: ${tailmargin_folder:${hydra.overrides.task}}
  callbacks:
    sweep:
      _target_: tailmargin.launch.sweep.SweepStart
