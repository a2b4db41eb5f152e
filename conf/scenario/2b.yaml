# The paper's scenario 2.b: two groups, of which only the first is disturbed.
defaults:
  - /paper_scenario@_here_
  - _self_

thresholds: {"1": 21.0, "2": null}
