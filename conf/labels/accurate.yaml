# The accurate scheme, solved finely and sampled at the nodes, with continuous orders.
kind: accurate
checks: 24
