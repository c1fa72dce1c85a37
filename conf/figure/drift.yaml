# @package _global_
defaults:
  - /sensor: drifting

figure:
  name: drift
  points: ${scaled:30,12}
  sweeps: ${scaled:20,8} # of one reading a second
  m: 20
  references: 20 # readings at the middle of the range, just before a run
  waits: ${scaled:[30,100,300,1000,3000],[30,300]} # seconds
  scans: ${scaled:16,1}
  futures: ${scaled:12,4} # of each scan, at each wait
  runs: ${scaled:8,4} # in each future
