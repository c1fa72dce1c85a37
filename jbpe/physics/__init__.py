"""Simulated sensors, as pure JAX functions for `jit`, `vmap` and `grad`.

A plain call is in float64, and without x64 gives NumPy arrays. A traced call has the caller's
precision, and so other random draws; its values are not checked. Sizes and names are never traced.
States of N qubits are written in the Dicke basis, in rising order of μ = -N/2 ... N/2.
"""

from jbpe.physics.drifting import DriftingSensor, drifting_fringe
from jbpe.physics.information import (
    cramer_rao_bound,
    fisher_information,
    heisenberg_limit,
    quantum_fisher_information,
    standard_quantum_limit,
)
from jbpe.physics.noise import depolarise, detect
from jbpe.physics.readouts import ReadingSensor, iq_readout, qubit_array
from jbpe.physics.rotation import probabilities, wigner_d
from jbpe.physics.sampling import sample_sequences, sample_training_set
from jbpe.physics.sensors import Sensor, interferometer, ramsey, spin_sensor
from jbpe.physics.states import coherent, custom_state, ghz, qubit, squeezed, twin_fock, twisted
from jbpe.physics.vectors import multiphase, nv_vector

__all__ = [
    "DriftingSensor",
    "ReadingSensor",
    "Sensor",
    "coherent",
    "cramer_rao_bound",
    "custom_state",
    "depolarise",
    "detect",
    "drifting_fringe",
    "fisher_information",
    "ghz",
    "heisenberg_limit",
    "interferometer",
    "iq_readout",
    "multiphase",
    "nv_vector",
    "probabilities",
    "quantum_fisher_information",
    "qubit",
    "qubit_array",
    "ramsey",
    "sample_sequences",
    "sample_training_set",
    "spin_sensor",
    "squeezed",
    "standard_quantum_limit",
    "twin_fock",
    "twisted",
    "wigner_d",
]
