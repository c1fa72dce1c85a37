defaults:
  - _self_
  - figure: sweep
  - override hydra/job_logging: disabled

scale: paper # or quick: the same code, small
seed: 0
cache: outputs/cache # of trained calibrations; null for none
overwrite: false # true deletes the runs that the output folder holds
redraw: null # the folder of an earlier run, to draw again from its saved numbers

hydra:
  job:
    name: jbpe
    config:
      override_dirname:
        exclude_keys: [overwrite]
  run:
    dir: outputs/${figure.name}/${now:%Y-%m-%d_%H-%M-%S-%f}
  sweep:
    dir: outputs/multirun/${now:%Y-%m-%d_%H-%M-%S-%f}
