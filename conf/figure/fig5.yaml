# @package _global_
defaults:
  - /sensor: twisted
  - /method: network

figure:
  name: fig5
  points: ${scaled:2000,200}
  single_shot_training_size: ${scaled:100,50}
  training_size: ${scaled:500,100}
  network: # the recipe of method=network
    hidden: ${scaled:[256,256,256],[32,32]}
    epochs: 60
    batch_size: ${scaled:1024,256}
  pseudocount: 0.5
  outcome: 15
  theta_over_pi: 0.6
  m: ${scaled:[1,3,10,20,50,100,200,500,1000,2000],[10,200]}
  fixed_m: 200
  thetas: ${scaled:40,4}
  detection_variance: 0.25
  sequences: ${scaled:10000,100}
