# One SLURM task per node; a task starts its own ranks. A pre-empted job is requeued into the
# same folder, where it continues from its checkpoint.
defaults: [submitit_slurm, _self_]
timeout_min: 240
nodes: ${trainer.num_nodes}
tasks_per_node: 1
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 32
max_num_timeout: 10
