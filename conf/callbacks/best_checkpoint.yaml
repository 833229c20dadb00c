best_checkpoint: {save_top_k: 1}
