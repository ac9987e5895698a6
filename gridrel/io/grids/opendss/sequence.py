"""Calculate the positive-sequence parameters of OpenDSS lines, series reactors and series capacitors."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridrel.io.grids.opendss.circuit import Circuit
from gridrel.io.grids.opendss.elements import PHASES, Element


def calculate_sequence_parameters(
    circuit: Circuit, branches: Sequence[Element], frequency_hz: float
) -> NDArray[np.complex128]:
    """Return the series impedances (ohms) and the shunt admittances (siemens), with neutrals earthed."""
    parameters = np.zeros((2, len(branches)), complex)
    groups: dict[tuple[str, int, int, bool], list[int]] = defaultdict(list)
    for index, branch in enumerate(branches):
        if branch.in_service or branch.kind == "line":
            key = branch.node_suffixes[0], branch.phase_count, branch.conductor_count, branch.in_service
            groups[key].append(index)
        elif branch.kind == "reactor":
            parameters[0, index] = complex(circuit.get_number(branch, "R"), circuit.get_number(branch, "X"))
        else:
            kv, kvar = circuit.get_number(branch, "kv"), circuit.get_number(branch, "kvar")
            parameters[0, index] = -1e3j * kv**2 / kvar
    for (_, _, count, in_service), indices in groups.items():
        group = [branches[index] for index in indices]
        if in_service:
            matrices = circuit.read_admittance_matrices(group)
            series = -matrices[:, :count, count:]
            shunt = 2 * (matrices[:, :count, :count] - series)
        else:  # An open terminal is part of the primitive matrix.
            r, x, c = np.stack([_read_line_matrices(circuit, line) for line in group], axis=1)
            series, shunt = np.linalg.inv(r + 1j * x), 2j * math.pi * frequency_hz * c * 1e-9
        nodes = group[0].get_nodes(0)
        phase_indices = [index for index, node in enumerate(nodes) if node in PHASES] or list(range(count))
        cells: Any = (..., *np.ix_(phase_indices, phase_indices))
        parameters[0, indices] = _calculate_positive_sequence(np.linalg.inv(series[cells]))
        parameters[1, indices] = _calculate_positive_sequence(shunt[cells])
    return parameters


def _read_line_matrices(circuit: Circuit, element: Element) -> Any:
    """Return a line's matrices of resistance and reactance in ohms, and of capacitance in nF."""
    line, count = circuit.engine.Lines, element.conductor_count
    line.Idx(element.order)
    return np.reshape([line.RMatrix(), line.XMatrix(), line.CMatrix()], (3, count, count)) * line.Length()


def _calculate_positive_sequence(matrices: Any) -> Any:
    """Return the mean self term minus the mean mutual term of each matrix."""
    count, traces = matrices.shape[-1], np.trace(matrices, axis1=1, axis2=2)
    mutual = (matrices.sum(axis=(1, 2)) - traces) / (count * (count - 1)) if count > 1 else 0.0
    return traces / count - mutual
