# One rank per GPU. Set trainer.num_nodes for several machines.
accelerator: gpu
devices: auto
