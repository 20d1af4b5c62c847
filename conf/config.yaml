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
      _target_: tailmargin.experiment.sweep.SweepStart
