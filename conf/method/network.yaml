name: network
# With null, the method chooses, or the figure's recipe does.
hidden: null
epochs: null
batch_size: null
learning_rate: null
module: # your own, in place of hidden
  _target_: null
optimiser: # your own, in place of learning_rate
  _target_: null
