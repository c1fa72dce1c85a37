_target_: jbpe.physics.qubit_array
qubits: ${scaled:24,8}
contrast: 0.9
