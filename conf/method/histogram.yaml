name: histogram
pseudocount: 0.0
