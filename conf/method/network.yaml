name: network
hidden: [64, 64]
# With null, the method chooses from the size of the scan.
epochs: null
batch_size: null
learning_rate: null
