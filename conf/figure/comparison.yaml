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
  sets: ${scaled:3,1} # scans of each size
  network_sets: ${scaled:2,1} # the network takes minutes on each
  network: # the paper's, of its Fig. 5
    hidden: ${scaled:[256,256,256],[32,32]}
    epochs: 60
    batch_size: ${scaled:1024,256}
  pseudocount: 0.5 # in each of the histogram's cells
  # In scan points. The size and the width of least error are shown.
  cell_sizes: ${scaled:[2,4,8,12,18,27,40],[2,6]}
  kernel_widths: ${scaled:[1.5,2.5,4,6,9,14],[3]}
  formula_bend: 0.001 # of the range, by which the wrong formula misplaces θ
  fixed_m: 1000
  m: ${scaled:[10,30,100,300,1000,3000,10000],[100,1000]}
  thetas: ${scaled:100,6}
  sequences: 100
