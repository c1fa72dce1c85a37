"""Make a figure of the paper, or a sweep, with Hydra.

Figures: fig1 to fig5, sweep, comparison, readings, adaptive, two_parameters, drift, vector. Every
argument goes to Hydra.

  jbpe run figure=fig4 scale=quick
  jbpe run figure=fig4 --cfg job                          show its settings
  jbpe run figure=sweep sensor=coherent method=network training=plenty
  jbpe run figure=sweep sensor.particles=4,8,16 --multirun
  jbpe run --config-dir outputs/fig4/... --config-name config     repeat a run
  jbpe run redraw=outputs/fig4/...                        draw again from saved numbers
"""

from argparse import ArgumentParser, Namespace


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")


def execute(options: Namespace) -> None:
    from jbpe.experiments.launch import launch

    launch(options.overrides)
