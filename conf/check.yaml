defaults:
  - common
  - _self_
  - scenario: demo

device: auto
out: null # a .txt file for a copy of what is printed
