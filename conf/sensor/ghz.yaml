_target_: jbpe.physics.spin_sensor
state: ghz
particles: 10
depolarisation: 0.0
detection_variance: 0.0
