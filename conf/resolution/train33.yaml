train: 33
evaluate: [33, 65, 129, 257]
