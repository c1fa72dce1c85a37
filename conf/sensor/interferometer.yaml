_target_: jbpe.physics.interferometer
visibility: 0.95
