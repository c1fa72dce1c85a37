# @package _global_
defaults:
  - /sensor@figure.states.coherent.sensor: coherent
  - /sensor@figure.states.twin_fock.sensor: twin-fock
  - /sensor@figure.states.depolarised.sensor: depolarised
  - /method: network
  - _self_

figure:
  name: fig4
  points: ${scaled:1000,50}
  training_sizes: ${scaled:[10,100,1000],[10,100,400]}
  theta_over_pi: 0.3
  m: ${scaled:[1,2,5,10,20,50,100,200,500,1000],[1,10,100,300]}
  sequences: ${scaled:1000,100}
  states: # with the recipes of method=network; epochs and batch sizes go with the training sizes
    coherent:
      title: coherent
      hidden: [8]
      epochs: [60, 40, 20]
      batch_sizes: [8, 16, 32]
    twin_fock:
      title: twin-Fock
      hidden: [32, 32]
      epochs: [60, 40, 30]
      batch_sizes: [8, 16, 128]
    depolarised:
      title: depolarised twin-Fock
      hidden: [32, 32]
      epochs: [60, 40, 30]
      batch_sizes: [8, 16, 128]
