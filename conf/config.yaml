# A run's config is one option of each group in `defaults`, and the keys below.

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

seed: 0  # The seed of the training, and of the data unless dataset.seed is set.
# How errors are predicted. auto is by the full theory on gmm, and by held-out scores on real data. The paper's model
# is paper on gmm, and class_means on a measured kernel.
theory: auto
# What a sweeper is given. auto is the estimated or predicted worst class; or name one, as in theory/macro_f1.
objective: auto
resume: null  # The folder of an interrupted run to continue. Add --trust if it is not yours and names code.

hydra:
  help:
    app_name: tailmargin
    header: |
      Train one model, and see its predicted errors beside the measured ones. Add -m to sweep:
        python train.py loss=ma dataset=cifar_lt -m loss.gamma=0,0.5,1
      The file of each option, in the folder conf, explains its keys.
  job:
    name: train
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${tailmargin_launch:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${tailmargin_launch:}
    subdir: ${tailmargin_folder:${hydra.overrides.task}}
  callbacks:
    folder:
      _target_: tailmargin.launch.main.FolderCheck
    sweep:
      _target_: tailmargin.launch.sweep.SweepStart
