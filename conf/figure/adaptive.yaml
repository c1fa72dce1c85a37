# @package _global_
defaults:
  - /sensor: ramsey
  - /method: smooth
  - /training: fringes

figure:
  name: adaptive
  shots: ${scaled:100,30}
  trials: ${scaled:1000,32}
  drift: 0.002 # the standard deviation of θ's step between shots
  drift_shots: ${scaled:400,60}
  drift_trials: ${scaled:64,16}
