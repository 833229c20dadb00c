lr_monitor: {log_momentum: false}
