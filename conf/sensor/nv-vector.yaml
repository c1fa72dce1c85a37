_target_: jbpe.physics.nv_vector
noise: 0.001 # of each frequency
width: 5.0 # of a line, in MHz
frequencies: 100
