_target_: jbpe.physics.spin_sensor
state: qubit
depolarisation: 0.0
detection_variance: 0.0
