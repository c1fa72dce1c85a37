_target_: jbpe.physics.ramsey
times: ${scaled:[1,2,4,8,16,32,64,128],[1,4]}
phases: [0.0, 1.5707963267948966]
contrast: 0.95
coherence_time: 200.0
