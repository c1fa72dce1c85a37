_target_: jbpe.physics.iq_readout
separation: 2.5 # of the two clouds, in their widths
contrast: 0.9
