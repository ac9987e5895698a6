"""A variant of a grid: the same net with some elements in another state."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from gridrel._core.options import format_option
from gridrel._core.text import format_name_list
from gridrel.errors import CodedWarning, Problem, raise_problems
from gridrel.grid.network.pandapower_calls import copy_net_tables
from gridrel.grid.network.topology import (
    BRANCH_ENDS,
    LOAD_TABLES,
    SOURCE_TABLES,
    Net,
    get_bool_column,
    get_float_column,
)

# The lists of a variant, with the state that each gives its elements. A switch in service is closed.
VARIANT_STATES = {"out_of_service": False, "in_service": True}
_TABLES = ("bus", *BRANCH_ENDS, *SOURCE_TABLES, *LOAD_TABLES, "storage", "dcline", "shunt")
# The number of a branch's circuits that are out for planned work, and are not counted in `parallel`.
CIRCUITS_OUT_COLUMN = "circuits_out_of_service"

type Variant = Mapping[str, Sequence[str]]


def apply_variant(net: Net, variant: Variant, location: str) -> Net:
    """Return `net` with the elements that `variant` lists, such as "line:4", in their new state.

    `net` is not modified. `location` is where the problems are reported.
    """
    if not any(variant.values()):
        return net
    modified = copy_net_tables(net)
    raise_problems(Problem(message, location) for message in _set_states(modified, variant))
    return modified


def split_keys(keys: Iterable[str] | str) -> tuple[str, ...]:
    """Return the distinct keys in `keys`, any item of which may list several."""
    text = ",".join(map(str, keys)) if isinstance(keys, Iterable) and not isinstance(keys, str) else str(keys)
    return tuple(dict.fromkeys(text.replace(",", " ").split()))


def apply_planned_outage(
    net: Net, out_of_service: Sequence[str], in_service: Sequence[str]
) -> tuple[Net, list[CodedWarning]]:
    """Return a copy of `net` during planned work, and warnings. A switch that is out cannot be closed."""
    modified, variant = copy_net_tables(net), {"out_of_service": out_of_service, "in_service": in_service}
    raise_problems(_set_states(modified, variant, is_option=True))
    raise_problems(
        f"{format_option('in_service')} has {key!r}. It must list switches or branches."
        for key in in_service
        if key.partition(":")[0] not in BRANCH_ENDS
    )
    unchanged, parallel = [], []
    for list_name, keys in variant.items():
        for key in (key for key in keys if "#" not in key):
            table, _, index = key.partition(":")
            row = net[table].loc[[int(index)]]
            if get_bool_column(row, _get_state_column(table), True)[0] == VARIANT_STATES[list_name]:
                unchanged.append(key)
            elif list_name == "out_of_service" and get_float_column(row, "parallel", 1)[0] > 1:
                parallel.append(key)
            if table == "switch" and list_name == "out_of_service":
                switches = modified[table]
                probability = get_float_column(switches, "fail_probability")
                switches["fail_probability"] = np.where(switches.index == int(index), 1.0, probability)
    messages = {
        "element_state_unchanged": (unchanged, "The intact grid already has {} in the requested state."),
        "all_circuits_out": (
            parallel,
            "All parallel circuits of {} are out. A key ending in #2 is one circuit.",
        ),
    }
    return modified, [
        CodedWarning(code, message.format(format_name_list(keys)), keys)
        for code, (keys, message) in messages.items()
        if keys
    ]


def _get_state_column(table: str) -> str:
    return "closed" if table == "switch" else "in_service"


def _set_states(net: Net, variant: Variant, *, is_option: bool = False) -> Iterator[str]:
    """Set the state of each element of `variant` in `net`, and yield a message for each invalid key."""
    names = {name: format_option(name) if is_option else name for name in VARIANT_STATES}
    states, circuit_keys = dict[tuple[str, int], bool](), []
    for list_name, state in VARIANT_STATES.items():
        for key in variant.get(list_name, ()):
            element, separator, circuit = key.partition("#")
            table, _, index = element.partition(":")
            if (
                table not in _TABLES
                or not index.isdecimal()
                or int(index) not in net[table].index
                or (separator and (state or not circuit.isdecimal()))
            ):
                yield f"{names[list_name]} has {key!r}, which is not in the grid. Correct or remove it."
            elif states.setdefault((table, int(index)), state) != state:
                yield f"{key} is in both {' and '.join(names.values())}. Remove it from one."
            elif separator:
                circuit_keys.append((int(circuit), table, int(index)))
            else:
                net[table].loc[int(index), _get_state_column(table)] = state
    # Removing the last circuit keeps the keys, and so the failure data, of the others.
    for number, table, row in sorted(set(circuit_keys), reverse=True):
        rows = net[table]
        count = int(get_float_column(rows.loc[[row]], "parallel", 1)[0])
        if number != count:
            yield (
                f"{names['out_of_service']} has '{table}:{row}#{number}', but the last circuit in service is "
                f"#{count}. Take out parallel circuits from the last."
            )
        elif count == 1:
            rows.loc[row, _get_state_column(table)] = False
        else:
            rows.loc[row, "parallel"] = count - 1
            rows[CIRCUITS_OUT_COLUMN] = get_float_column(rows, CIRCUITS_OUT_COLUMN, 0) + (rows.index == row)
