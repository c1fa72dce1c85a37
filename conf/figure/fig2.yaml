# @package _global_
defaults:
  - /sensor: qubit

figure:
  name: fig2
  points: 100
  shots: 1000
  network: { hidden: [4], epochs: 5, batch_size: 128 }
  theta_over_pi: 0.6
  examples: [[3, 7], [29, 71]] # counts of up and down
  training_sizes: ${scaled:[10,30,100,300,1000,3000,10000],[10,1000]} # the paper gives none
  m: 50
  sequences: ${scaled:1000,100}
