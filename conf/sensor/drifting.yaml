_target_: jbpe.physics.drifting_fringe
moves: offset # or gain, or theta
noise: 0.01 # of one reading
sizes: [0.004, 0.08] # the rms of each slow part,
spans: [20, 30000] # and the seconds in which it relaxes
