name: wandb
chosen: {wandb: true}
project: null  # W&B's own setting, or else frfno
entity: null
group: null  # in a sweep, the sweep's folder name
log_checkpoint: false
