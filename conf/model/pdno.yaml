# @package _global_
model: {name: pdno, width: 72, depth: 6, hidden: 160}
