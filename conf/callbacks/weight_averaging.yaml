weight_averaging: {decay: 0.99}
