# @package _global_
defaults:
  - override /hydra/launcher: submitit_slurm

launcher:
  name: slurm
  partition: null
  account: null
  time: 60  # minutes; a job that runs out is requeued and resumes
  gpus: null  # a node
  nodes: 1
  cpus: 1  # a task; there is one task for each of trainer.devices
  mem_gb: null
  requeues: 20  # after timeouts

trainer:
  num_nodes: ${launcher.nodes}

hydra:
  mode: MULTIRUN
  launcher:
    partition: ${launcher.partition}
    account: ${launcher.account}
    timeout_min: ${launcher.time}
    gpus_per_node: ${launcher.gpus}
    nodes: ${trainer.num_nodes}
    tasks_per_node: ${trainer.devices}
    cpus_per_task: ${launcher.cpus}
    mem_gb: ${launcher.mem_gb}
    max_num_timeout: ${launcher.requeues}
    signal_delay_s: 30
