_target_: jbpe.physics.spin_sensor
state: twisted
particles: 50
chi_t: 0.9424777960769379 # 0.3π
depolarisation: 0.0
detection_variance: 0.0
