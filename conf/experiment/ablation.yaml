# @package _global_
# The paper's common budget for knockouts.
data: {test_samples: 24}
trainer: {max_steps: 3000}
