"""A folder or a zip with one file for each point, whose name holds θ; or one for each run."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from jbpe.data import units
from jbpe.data.names import KNOWN_UNIT
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, Unclear, listing, naming
from jbpe.io import roles
from jbpe.io.request import THETAS, Request
from jbpe.io.table import Block, Table

Opener = Callable[[str, Request], AbstractContextManager[Table]]
_UNIT = rf"[_ ]?((?:{KNOWN_UNIT}|[mk]?G)(?![a-zA-Z]))"
_FIELD = re.compile(rf"(-?)(\d+(?:[.p]\d+)?(?:[eE][-+]?\d+)?)(?:{_UNIT})?")
_SUFFIX = re.compile(r"(\.[a-zA-Z][a-zA-Z0-9]{0,6})+$")
_BESIDE = re.compile(
    r"(^|/)([._]|readme|licen[cs]e|thumbs\.db)|\.(png|jpe?g|pdf|svg|md|log)$", re.I
)


def data_files(names: Sequence[str]) -> list[str]:
    return sorted(name for name in names if not name.endswith("/") and not _BESIDE.search(name))


def has_number(name: str) -> bool:
    return bool(_FIELD.search(_SUFFIX.sub("", name)))


def read(names: Sequence[str], open_file: Opener, request: Request) -> Table:
    """The files' rows in turn, with columns for what their names say."""
    if not names:
        raise InputError("it holds no files")
    of_file = request
    if request.is_scan:
        columns = {role: name for role, name in request.columns.items() if role not in THETAS}
        of_file = replace(request, columns=columns, knows_outcome=lambda _: True, one_point=True)
    with naming(names[0]), open_file(names[0], of_file) as first:
        pass
    inner = replace(of_file, columns=of_file.columns if first.columns is None else first.columns)
    assigned = roles.find(first.header, inner)
    keys = {}
    stated = list[Quantity]()
    in_files = [
        name for name in request.wanted("theta") if roles.matches(name, first.header, False)
    ]
    if not request.is_scan and "run" not in assigned:
        keys = {"run": [_SUFFIX.sub("", name) for name in names]}
        stated = [Quantity("", "")]
    elif request.is_scan and not ("theta" in assigned or in_files):
        keys, stated = _parameters(names, request)
    each = "point" if request.is_scan else "run"
    request.note(f"{len(names)} files, each a {each}" if keys else f"{len(names)} files")

    def blocks(index: int) -> Iterator[Block]:
        with naming(name := names[index]), open_file(name, of_file) as table:
            order = _same_columns(table, first, names[0])
            for cells, place in table.blocks:
                more = [np.full(len(cells[0]), values[index]) for values in keys.values()]
                yield Block([*(cells[i] for i in order), *more], partial(_in_file, name, place))

    return first._replace(
        header=[*first.header, *keys],
        blocks=chain.from_iterable(map(blocks, range(len(names)))),
        stated=[*map(first.stated_of, range(len(first.header))), *stated],
        columns={**request.columns, **inner.columns, **{key: key for key in keys}},
    )


def _in_file(name: str, place: Callable[[int], str], row: int) -> str:
    return f"{name}: {place(row)}"


def _same_columns(table: Table, first: Table, name: str) -> list[int]:
    columns, wanted = ([*map(each.quantity, range(len(each.header)))] for each in (table, first))
    if sorted(columns) != sorted(wanted):
        present, expected = (listing(column.label for column in each) for each in (columns, wanted))
        raise InputError(f"its columns are {present}, but those of {name} are {expected}")
    return (
        list(range(len(columns)))
        if columns == wanted
        else [columns.index(column) for column in wanted]
    )


def _parameters(names: Sequence[str], request: Request) -> tuple[dict[str, list], list[Quantity]]:
    """The numbers that differ from name to name. --theta-column picks some by their position."""
    stems = [_SUFFIX.sub("", name) for name in names]
    words = [_FIELD.split(stem)[::4] for stem in stems]
    for name, between_numbers in zip(names, words):
        if between_numbers != words[0]:
            raise InputError(
                f"the names {names[0]} and {name} differ in more than numbers, so θ cannot be read "
                "from them; move the other files out, or give each file a theta column"
            )
    fields = [_field(*each) for each in zip(words[0], zip(*map(_FIELD.findall, stems)))]
    varying = [i for i, (values, _) in enumerate(fields) if len(set(values)) > 1]
    chosen = [name for role in THETAS for name in request.wanted(role)]
    titles = [quantity.name for _, quantity in fields]
    picked = [i for name in chosen for i in roles.matches(name, titles)[:1]]
    if not varying or len(picked) < len(chosen):
        raise InputError(f"no {listing(chosen) or 'number'} in names such as {names[0]} can be θ")
    if not picked:
        picked = [i for i in varying if set(np.diff(sorted(fields[i][0]))) != {1}] or varying
        if len(picked) > 1:
            raise Unclear(
                f"several numbers differ in names such as {names[0]}; give the position of each "
                "that is a parameter with --theta-column",
                {"columns": {"theta": "POSITION"}},
                is_certain=False,
            )
        request.warn(f"took θ from the names: {fields[picked[0]][0][-1]:g} in {names[-1]}")
    return dict(zip(THETAS, (fields[i][0] for i in picked))), [fields[i][1] for i in picked]


def _field(before: str, matches: Sequence[tuple[str, str, str]]) -> tuple[list[float], Quantity]:
    """A hyphen that follows a letter or a digit in every name is no minus."""
    is_hyphen = all(sign for sign, _, _ in matches) and before[-1:].isalnum()
    unit = matches[0][2]
    name = re.split(r"[\W_]+", before.strip(" _=-"))[-1]
    if len({bool(its_unit) for _, _, its_unit in matches}) > 1:
        raise InputError(f"only some of the names give a unit after {before!r}")
    values = [
        units.conversion("a name", its_unit, unit)(
            float(("" if is_hyphen else sign) + digits.replace("p", "."))
        )
        for sign, digits, its_unit in matches
    ]
    return values, Quantity("" if name in ("theta", "θ") else name, unit)
