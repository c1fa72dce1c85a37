import json
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from omegaconf import OmegaConf

import jbpe.conf
from jbpe.experiments.figures import FIGURES
from jbpe.experiments.study import Study

pytestmark = pytest.mark.usefixtures("quick_search")
CONF = Path(jbpe.conf.__file__).parent


def near(found, expected, tolerance):
    return np.allclose(found, expected, rtol=0, atol=tolerance)


def twisted_posterior(theta):
    p = jbpe.physics.probabilities(jbpe.physics.twisted(50), theta)[:, 25 + 15]
    return p / p.sum() / (theta[1] - theta[0])


# What each figure's saved numbers must show, even at the quick scale.
TRUTHS = {
    "fig1": lambda n: near(n["network"], n["exact"], 0.3),
    "fig2": lambda n: near(n["network"][0], 2 / np.pi * np.cos(n["theta"] / 2) ** 2, 0.1),
    "fig3": lambda n: near(n["prior"], n["q"], 0.01),
    "fig4": lambda n: near(n["variance"][0, 0, -1, 1] * 10 * n["m"][1], 1, 0.2),  # the SQL
    "fig5": lambda n: near(n["exact"], twisted_posterior(n["theta"]), 1e-9),
    "sweep": lambda n: near(n["coverage"][0, :, :, n["fixed"]].mean(axis=1), 0.95, 0.04),
    "comparison": lambda n: n["coverage"][0, 0, -1] > 0.9 > n["coverage"][1, 0, -1],
    "readings": lambda n: near(n["coverage"][:, 0, 0], n["coverage"][:, -1, 0], 0.08),
    "adaptive": lambda n: n["median_error"][0, -1] < n["median_error"][2, -1] / 1.5,
    "two_parameters": lambda n: near(n["smooth_map"], n["exact_map"], 0.1),
    "vector": lambda n: near(n["error"][0] / np.diagonal(n["bound"]) ** 0.5, 1.1, 0.55),
    "drift": lambda n: (
        n["error"][2, 0, -1] < n["error"][0, 0, -1] and n["coverage"][2, 0].min() > 0.7
    ),
}
SMALLER = {  # each recipe is compiled anew
    "fig4": "~figure.states.depolarised figure.training_sizes=[10,40] "
    + " ".join(
        f"figure.states.{state}.{setting}"
        for state in ("coherent", "twin_fock")
        for setting in ("hidden=[8]", "batch_sizes=[32,32]", "epochs=[2,2]")
    ),
    "readings": "~figure.sensors.qubit-array",
    "two_parameters": "figure.network.hidden=[8] figure.m=[200]",
    "fig5": "figure.network.hidden=[8] figure.network.epochs=2 figure.m=[200] figure.thetas=2",
    "sweep": "figure.thetas=4",
    "adaptive": "figure.drift_shots=30 figure.drift_trials=32",
    "comparison": "figure.network.hidden=[8] figure.network.epochs=2 figure.training_sizes=[100]",
    "drift": "figure.waits=[300] figure.futures=2",
    "vector": "figure.m=[1] figure.points=200",
}


def options(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def composed(*overrides):
    with initialize_config_module("jbpe.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("config", overrides), resolve=True)


def lines_in_no_legend(figure):
    def looks(lines):
        return {(to_hex(line.get_color()), line.get_linestyle()) for line in lines}

    named = looks(figure.legends[0].findobj(Line2D))
    named |= {(colour, "None") for colour, _ in named}  # dots in the colour of a named line
    return looks(line for ax in figure.axes if ax.axison for line in ax.lines) - named


@pytest.mark.parametrize("name", options("figure"))
def test_every_figure_runs(command, monkeypatch, name):
    figures, save = [], Figure.savefig

    def save_once(figure, file, format, dpi):
        figures.append(figure)
        if format == "pdf" or name == "fig1":
            save(figure, file, format=format, dpi=dpi)

    assert name in FIGURES
    monkeypatch.setattr(Figure, "savefig", save_once)
    said = command(f"run figure={name} scale=quick hydra.run.dir=out {SMALLER.get(name, '')}").out
    assert "holds" not in said and "FAILS" not in said
    texts = " ".join(text.get_text() for text in figures[0].texts)
    assert "scale=quick" in texts and "Simulated, with" in " ".join(texts.split())
    assert not lines_in_no_legend(figures[0])
    claims = json.loads(Path("out/claims.json").read_text())
    assert {tuple(claim) for claim in claims} == {("claim", "measured", "holds")}
    assert {claim["holds"] for claim in claims} == {None}
    with np.load(f"out/{name}.npz") as numbers:
        assert TRUTHS[name](numbers)
    record = json.loads(Path("out/run.json").read_text())
    assert (record["status"], record["seed"]) == ("done", 0)
    assert record["versions"]["jbpe"] == jbpe.__version__
    assert "${" not in Path("out/config.yaml").read_text()
    assert Path(f"out/{name}.pdf").read_bytes().startswith(b"%PDF")
    if name == "fig1":
        drawn = (picture := Path(f"out/{name}.png")).read_bytes()
        picture.unlink()
        command("run redraw=out")
        assert picture.read_bytes() == drawn and drawn.startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "sensor", sorted(set(options("sensor")) - {"drifting", "multiphase", "nv-vector"})
)
def test_every_sensor_gives_probabilities(sensor):
    study = Study(composed(f"sensor={sensor}"))
    if sensor in ("iq-readout", "qubit-array"):
        # The score of a right likelihood has a mean of zero.
        built = study.reading_sensor()
        log = built.log_likelihood(
            built.sample(study.key(""), np.ones(4000)), np.array([0.999, 1.001])
        )
        score = np.diff(log)
        assert abs(score.mean()) < 4 * score.std() / np.sqrt(len(score))
        return
    built = study.sensor(parameters=None)
    np.testing.assert_allclose(np.asarray(built.likelihood(built.grid(3))).sum(axis=-1), 1)


@pytest.mark.parametrize("training", options("training"))
def test_every_training_set(training):
    study = Study(config := composed("sensor=qubit", f"training={training}", "scale=quick"))
    shots = study.training_scan(study.sensor()).counts.sum(axis=1)
    assert shots.tolist() == [config["training"]["shots"]] * config["training"]["points"]


@pytest.mark.parametrize("method", options("method"))
def test_every_method(fringe_scan, method):
    assert Study(composed(f"method={method}", "cache=null")).calibrate(fringe_scan).method == method


def test_fig5_holds_for_the_spline_network_even_when_small(command, pictures):
    sizes = "figure.points=100 figure.training_size=100 figure.m=[200] figure.thetas=3"
    line = f"run figure=fig5 method=spline-network method.splines=8 sensor.particles=4 {sizes}"
    said = command(f"{line} figure.outcome=1 figure.sequences=100").out
    assert said.count(" holds ") == said.count("spline-network") == 7
    caption = " ".join(pictures[0].get_suptitle().split())
    assert all(part in caption for part in ("spline-network", "N = 4", "100 values of θ"))
    assert [text.get_text() for text in pictures[0].texts] == [pictures[0].get_suptitle()]


def test_the_defaults_are_the_papers(command):
    shown = (command(f"run figure={name} --cfg job --resolve").out for name in ("fig4", "fig5"))
    fig4, fig5 = (OmegaConf.create(text).figure for text in shown)
    assert (fig4["points"], fig4["sequences"], fig4["training_sizes"]) == (
        1000,
        1000,
        [10, 100, 1000],
    )
    assert (fig5["points"], fig5["sequences"], fig5["training_size"]) == (2000, 10_000, 500)
    assert fig5["network"] == {"hidden": [256, 256, 256], "epochs": 60, "batch_size": 1024}
