"""The smooth method for three parameters or more, where no grid and no lattice of waves fits."""
