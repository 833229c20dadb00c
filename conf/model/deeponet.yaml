# @package _global_
model: {name: deeponet, sensors: 17, width: 256, basis: 128}
