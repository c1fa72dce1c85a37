name: spline-network
splines: null # along each axis; with null, the AIC chooses
steps: 1000
optimiser:
  _target_: null
