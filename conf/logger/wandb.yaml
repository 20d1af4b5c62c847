name: wandb
project: null  # null follows WANDB_PROJECT, or is tailmargin
entity: null
group: null  # null is the name of the sweep folder
tags: []
mode: null  # null follows WANDB_MODE, or is online if you are logged in and offline if not
