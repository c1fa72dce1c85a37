# @package _global_
defaults:
  - /sensor: qubit

figure:
  name: fig3
  points: 40
  total_shots: 40000
  network: { hidden: [4], epochs: 10, batch_size: 128 }
  # The paper gives no smooth q(θ). This one is a Gaussian; both numbers are shares of the range.
  smooth_centre: 0.4
  smooth_width: 0.2
