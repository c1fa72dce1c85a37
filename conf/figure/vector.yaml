# @package _global_
defaults:
  - /sensor: nv-vector
  - /method: smooth

figure:
  name: vector
  points: ${scaled:1500,300} # at random
  shots: 300 # at each point, if outcomes are counted; a point has one reading otherwise
  m: ${scaled:[1,3,10,30,100],[1,10]} # in such points' worth
  runs: ${scaled:300,40}
