# @package _global_
# The paper's data and model, with the global search and the likelihood ratio test.
defaults:
  - override /data: narwhal
  - override /model: narwhal
