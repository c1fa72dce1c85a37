_target_: jbpe.physics.spin_sensor
state: squeezed
particles: 50
squeezing: 6.0 # in dB
depolarisation: 0.0
detection_variance: 0.0
