train: 17
evaluate: [17, 65, 129, 257]
