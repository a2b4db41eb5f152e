# @package _global_
# The paper's case study, by its own protocol.
defaults:
  - override /data: narwhal
  - override /model: narwhal

method: paper
