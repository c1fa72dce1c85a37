# @package _global_
defaults:
  - /sensor: interferometer
  - /training: square

figure:
  name: two_parameters
  network: { hidden: [64, 64], epochs: "${scaled:null,5}" }
  m: ${scaled:[50,200,1000,5000],[200,1000]}
  fixed_m: 200
  thetas: ${scaled:100,6}
  sequences: ${scaled:40,20}
