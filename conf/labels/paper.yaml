# The published scheme, solved on each grid itself, at a grid of orders.
kind: paper
