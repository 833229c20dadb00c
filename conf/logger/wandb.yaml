name: wandb
project: frfno
entity: null
group: null  # in a sweep, the sweep's folder name
log_checkpoint: false
