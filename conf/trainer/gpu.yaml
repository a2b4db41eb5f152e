# @package _global_
device: cuda
precision: mixed
memory_gb: 8.0
