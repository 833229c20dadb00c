# @package _global_
# The paper's main table: the defaults, for any of its seven models.
