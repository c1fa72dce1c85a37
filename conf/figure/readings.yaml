# @package _global_
defaults:
  - /sensor@figure.sensors.iq-readout: iq-readout
  - /sensor@figure.sensors.qubit-array: qubit-array
  - _self_

figure:
  name: readings
  points: ${scaled:50,15}
  shots: ${scaled:200,25} # at each point
  m: ${scaled:[3,10,30,100,300,1000],[3,30]}
  runs: ${scaled:400,60}
  calibrations: ${scaled:20,2} # smooth's runs are shared among so many scans, by refit
  network:
    hidden: ${scaled:[64,64],[8]}
