# @package _global_
defaults:
  - /sensor: coherent

figure:
  name: fig1
  points: 40
  shots: 1000
  network: { hidden: [32, 32], epochs: 20, batch_size: 128 }
  shown_points: [10, 20, 30] # indices of the θ whose histograms are drawn
  outcome: 2
