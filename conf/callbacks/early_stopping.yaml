early_stopping: {patience: 5, min_delta: 0.0}
