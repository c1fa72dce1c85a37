# @package _global_
defaults:
  - /sensor: twin-fock
  - /method: smooth
  - /training: modest

figure:
  name: sweep
  m: ${scaled:[10,30,100,300,1000,3000,10000],[10,100,1000]}
  fixed_m: 100 # of the panels against θ
  thetas: ${scaled:24,6}
  calibrations: ${scaled:8,2} # smooth is averaged over so many scans, by refit
  sequences: ${scaled:500,100}
