"""What concerns the machine: compiled loops, devices, precision and memory."""
