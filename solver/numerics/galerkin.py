"""Finds the polynomial in time that follows a fixed policy over a segment, by sparse factorisation.

This is the discontinuous Galerkin method, in the notation of `residual`. With k the coefficients of the polynomial
whose integral against any other gives that one's value at 0, it solves

    d[j] + k[j] (b[0] - start) / h = F(b[j]).

Diagonalising the left side leaves a few shifted systems, whose cost does not depend on the rates. No bound relies
on anything here: `residual` checks the result.
"""

from math import comb
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from subreach.runtime.arrays import Array, Indices, Values
from subreach.solver.submodel.matrix import FIRST_TIMED, SubModel

DEGREE = 7
_J = np.arange(DEGREE + 1)
_OVERLAPS = [[comb(DEGREE, i) * comb(DEGREE, j) / comb(2 * DEGREE, i + j) / (2 * DEGREE + 1) for i in _J] for j in _J]
AT_START = np.linalg.inv(_OVERLAPS)[0]  # k
AT_MIDDLE = np.array([comb(DEGREE, j) for j in _J]) / 2**DEGREE
_LEFT_SIDE = np.diag(2 * _J - DEGREE) + np.diag(DEGREE - _J[:-1], 1) - np.diag(_J[1:], -1) + np.outer(AT_START, _J == 0)
_EIGENVALUES, _EIGENVECTORS = np.linalg.eig(_LEFT_SIDE)
_UPPER = _EIGENVALUES.imag > 0  # the others are their conjugates
_SHIFTS, _INTO, _BACK = _EIGENVALUES[_UPPER], np.linalg.inv(_EIGENVECTORS)[_UPPER], 2 * _EIGENVECTORS[:, _UPPER]
_HORIZON_PHASES, _OFF_POLICY_SHARE = 8, 0.1
_CALL_WORK = 300_000  # like all work here, in branches of a Bellman step that take as long


def slopes(coefficients: Values, length: float) -> tuple[Values, Values]:
    """d, and d with the magnitudes of its terms."""
    rises = np.diff(coefficients, axis=0, prepend=coefficients[:1], append=coefficients[-1:])
    before, after = rises[:-1] * (_J[:, None] / length), rises[1:] * ((DEGREE - _J[:, None]) / length)
    return before + after, np.abs(before) + np.abs(after)


class ShiftedSystems:
    """Over all nodes but the sinks, ordered by strong component and then to a narrow band, so the fill is known."""

    def __init__(self, submodel: SubModel) -> None:
        matrix, self._base, self._submodel = submodel.matrix, submodel.first_instant, submodel
        entries = matrix.weight.of(slice(None)), matrix.target, matrix.row_start
        self._rows = sparse.csr_array(entries, shape=(len(matrix.row_start) - 1, submodel.nodes))
        self._choices = np.append(np.ones(self._base, np.int64), np.diff(matrix.choice_start))
        graph = (self._selection(np.zeros(submodel.instant_nodes, np.int32), 1.0) @ self._rows).tocoo()
        component = connected_components(graph, connection="strong")[1]
        inner = component[graph.row] == component[graph.col]
        source, target = np.append(graph.row[inner], graph.col[inner]), np.append(graph.col[inner], graph.row[inner])
        order = reverse_cuthill_mckee(sparse.csr_array((np.ones(len(source)), (source, target)), graph.shape), True)
        order = order[order >= FIRST_TIMED]
        self._order = order[np.argsort(component[order], kind="stable")]
        self._position, band = np.zeros(submodel.nodes, np.int64), np.zeros(submodel.nodes)
        self._position[self._order] = np.arange(len(order))
        np.maximum.at(band, source, self._position[source] - self._position[target])
        sizes, entered = np.bincount(component), component[graph.col[~inner]]
        fill = 2 * band.sum() + sizes[entered].sum()
        products = (band**2).sum() + np.bincount(component, band)[entered].sum()
        self.factorising_work = len(_SHIFTS) * (2 * products + 30 * fill + 600 * submodel.nodes + _CALL_WORK)
        self.solving_work = len(_SHIFTS) * (6 * fill + 200 * submodel.nodes) + 60 * submodel.size + _CALL_WORK

    def _selection(self, policy: Indices, spread: float) -> Any:
        """[nodes, rows]: the share of each row. `spread` of it goes evenly to all choices."""
        share, starts = np.repeat(spread / self._choices, self._choices), np.append(0, np.cumsum(self._choices))
        share[starts[:-1] + np.append(np.zeros(self._base, np.int64), policy)] += 1 - spread
        selection = sparse.csr_array((share, np.arange(len(share)), starts))
        selection.eliminate_zeros()
        return selection

    def _factors(self, selection: Any, shifts: Array) -> list[Any]:
        steps = (selection @ self._rows)[self._order][:, self._order].tocsc()
        leaving, instant = self._submodel.matrix.exit_probability, np.ones(self._submodel.instant_nodes)
        systems = (sparse.diags_array(np.append(leaving + shift, instant)[self._order]) - steps for shift in shifts)
        return [splu(system.tocsc(), "NATURAL", 0.0, 1, 1, {"SymmetricMode": True}) for system in systems]

    def factorise(self, policy: Indices, length: float) -> list[Any]:
        return self._factors(self._selection(policy, 0.0), _SHIFTS / length)

    def correction(self, factors: list[Any], defect: Values) -> Values:
        """What to add to b, given the right side of the equation minus its left."""
        at, right = self._position[FIRST_TIMED : self._base], np.zeros(len(self._order), complex)
        change = np.zeros_like(defect)
        for factor, into, back in zip(factors, _INTO, _BACK.T, strict=True):
            right[at] = np.einsum("j,jn", into, defect[:, FIRST_TIMED:])
            change[:, FIRST_TIMED:] += np.outer(back, factor.solve(right)[at]).real
        return change

    def row_visits(self, policy: Indices, jumps: float) -> tuple[Values, Values]:
        """As in `hitting`, for a time bound that is Erlang distributed."""
        selection, shift = self._selection(policy, _OFF_POLICY_SHARE), _HORIZON_PHASES / jumps
        [factor], submodel = self._factors(selection, np.array([shift])), self._submodel
        arriving, visits = (self._order == submodel.root).astype(float), np.zeros((submodel.nodes, 2))
        for phase in range(_HORIZON_PHASES):
            staying = np.maximum(factor.solve(arriving, "T"), 0)
            visits[self._order] += np.outer(staying, [1, (phase + 0.5) / shift / submodel.rate])
            arriving = shift * staying * (self._order < self._base)
        by_row = selection.T @ visits
        return by_row[:, 0], by_row[:, 1]
