train: 65
evaluate: [65, 129, 257]
