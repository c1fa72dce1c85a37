_target_: jbpe.physics.spin_sensor
state: twin-fock
particles: 10
depolarisation: 0.1
detection_variance: 0.0
