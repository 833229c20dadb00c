# @package _global_
model: {name: unet, width: 48}
