"""The API reference, made from the docstrings: `make reference` writes it to docs/api.md."""

import inspect
import re
from collections.abc import Callable, Iterator

import jbpe
from jbpe import paper, physics
from jbpe.inference import steps

PUBLIC = {"jbpe": jbpe, "steps": steps, "paper": paper, "physics": physics}


def public() -> Iterator[tuple[str, Callable[..., object]]]:
    for prefix, module in PUBLIC.items():
        for name in sorted(module.__all__, key=str.lower):
            yield f"{prefix}.{name}", inspect.unwrap(getattr(module, name))


def _entry(name: str, item: Callable[..., object]) -> str:
    text, _, arguments = (inspect.getdoc(item) or "").split("\n\n>>>")[0].partition("\n\nArgs:\n")
    call = ""
    if arguments:
        every = inspect.signature(item).parameters.values()
        parameters = [p for p in every if f"{p.name}:" in arguments]  # Flax adds two of its own
        call = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    rows = re.sub(r"(?m)^    (\S+):", r"- `\1`:", re.sub(r"\n {8}", " ", arguments))
    return f"## `{name}{call}`\n\n{text}\n\n{rows}".strip()


def page() -> str:
    head = "# API reference\n\n`make reference` writes this page from the docstrings. `steps` is "
    head += "`jbpe.inference.steps`; `paper` and `physics` are `jbpe.paper` and `jbpe.physics`."
    return "\n\n".join([head, *(_entry(*each) for each in public())]) + "\n"


if __name__ == "__main__":
    print(page(), end="")
