"""At a terminal, ask which columns are meant."""

import re
import sys

from jbpe.data.names import plain_name
from jbpe.io.advice import Shown, Unassigned

QUESTIONS = {
    "theta": "Which column is θ? (several: with commas)",
    "reading": "Which column is the reading? (several parts: with commas)",
}


def can_ask() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def ask(refusal: Unassigned) -> list[str]:
    """The flags that the answers amount to; none if the user gives up, with an empty line."""
    flags = []
    for role in refusal.roles:
        chosen: list[Shown] = []
        while not chosen:
            question = QUESTIONS.get(role, f"Which column is the {role}?")
            print(question, end=" ", file=sys.stderr, flush=True)
            if not (answer := sys.stdin.readline().strip()):
                return []
            if not (chosen := _named(answer, refusal) or _each_named(answer, refusal)):
                print("Give a name or a number from the table, or nothing.", file=sys.stderr)
        is_label = role == "reading" and len(chosen) == 1 and chosen[0].is_text
        for column in chosen:
            flags += [f"--{'outcome' if is_label else role}-column", column.key]
    return flags


def _named(answer: str, refusal: Unassigned) -> list[Shown]:
    """A number is a place in the table that was printed."""
    if re.fullmatch("[0-9]{1,6}", answer) and 1 <= int(answer) <= len(refusal.columns):
        return [refusal.columns[int(answer) - 1]]
    named = [x for x in refusal.columns if plain_name(answer) in map(plain_name, (x.name, x.key))]
    return named if len(named) == 1 else []


def _each_named(answer: str, refusal: Unassigned) -> list[Shown]:
    each = [_named(part.strip(), refusal) for part in answer.split(",")]
    return [named[0] for named in each] if all(each) else []
