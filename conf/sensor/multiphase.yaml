_target_: jbpe.physics.multiphase
phases: 3
visibility: 0.95
couplers: 0 # their seed
