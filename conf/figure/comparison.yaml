# @package _global_
defaults:
  - /sensor: twisted
  - _self_

sensor:
  particles: ${scaled:50,6}

figure:
  name: comparison
  points: ${scaled:2000,100}
  training_sizes: ${scaled:[5,20,100,500],[20,100]}
  network: # the paper's, of its Fig. 5
    hidden: ${scaled:[256,256,256],[32,32]}
    epochs: 60
    batch_size: ${scaled:1024,256}
  pseudocount: 0.5 # the histogram at its best
  fixed_m: 1000
  m: ${scaled:[10,30,100,300,1000,3000,10000],[100,1000]}
  thetas: ${scaled:100,6}
  sequences: 100
