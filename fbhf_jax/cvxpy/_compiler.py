"""From CVXPY expressions to nodes whose number does not grow with the loops that built the model.

A small expression is applied atom by atom, so its matrices, slices and convolutions stay what they are. A large one is
tabulated, and the sources of its table are applied in groups: all squares at once, all products of one shape at once.
A source that needs another, as the steps of a recurrence do, waits for a later group. Each is computed once.
"""

import collections
import functools
import math
import numbers
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy._classes import ENTRYWISE, HUBERS, STACKS, class_of, is_cvxpys
from fbhf_jax.cvxpy._expressions import Analysis, Expression
from fbhf_jax.cvxpy._nodes import Node, Scope, constant
from fbhf_jax.cvxpy._numeric import evaluate, is_product, library, on_host, product
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._tables import Table, Tabulator
from fbhf_jax.cvxpy._unknowns import Unknowns
from fbhf_jax.cvxpy._walks import bottom_up, unwound

_FEW, _MANY = 40, 200  # atoms: an expression with few is never tabulated, and one with many always
_GRAIN = 1000  # entries in the average atom, from which the atoms run enough faster than a table to repay compiling
_FEW_PRODUCTS = 4  # with matrices of one shape. More are applied as one stack
_SPARSE_SHARE = 0.1  # of its entries. An entrywise product with a matrix that has fewer counts among those
_DENSE_SHARE, _DENSE_ENTRIES = 0.25, 4096  # rows this full, with so many entries in all, form a dense matrix

# It yields each expression whose node it needs, is sent that node, and returns its own.
Compilation = Generator[Expression, Node, Node]
Part = tuple[Node, np.ndarray]  # a node, and the columns of a table that its entries fill


class Compiler:
    """Calling it gives an expression's node. `inputs` collects the constant arguments of the nodes that vary."""

    def __init__(self, analysis: Analysis, unknowns: Unknowns) -> None:
        self.analysis, self.unknowns = analysis, unknowns
        self.inputs: list[Node] = []
        self.parameters: dict[int, cp.Parameter] = {}  # those that the nodes read
        self._readers: dict[Node, Node] = {}
        self._nodes: dict[int, tuple[Expression, Node]] = {}

    def __call__(self, expr: Expression) -> Node:
        # Expressions share no groups, or the linear map of one would hold the nonlinear sources of another.
        return unwound(functools.partial(self._compiled, Tabulator(self.analysis, self.unknowns), {}), expr)

    def _compiled(self, tabulator: Tabulator, placed: dict[int, Part], expr: Expression) -> Compilation:
        """`placed` gives the group that computes each source, once there is one."""
        if isinstance(expr, np.ndarray):
            return constant(expr)
        if self.analysis(expr).sparse or self._is_small(expr):
            return self._atom_by_atom(expr)
        table = tabulator(expr)
        sources = tabulator.sources_of(table)
        for members in self._groups(expr, [item for item in sources if id(item[0]) not in placed], placed):
            columns = np.concatenate([start + np.arange(ex.size(source)) for source, start in members])
            node = yield from self._group([source for source, _ in members])
            placed.update(dict.fromkeys((id(source) for source, _ in members), (node, columns)))
        groups = dict(placed[id(source)] for source, _ in sources)
        return self._assembled(expr, table, tabulator.width, list(groups.items()))

    def _groups(
        self, expr: Expression, sources: list[tuple[Expression, int]], placed: dict[int, Part]
    ) -> list[list[tuple[Expression, int]]]:
        """The sources in groups that can be applied together, in an order in which none needs a later one."""
        ids = {id(source) for source, _ in sources}
        levels = dict.fromkeys(ids, 0)  # the most of these sources that lie on one path down from an item
        for item in bottom_up(expr, self._below, placed) if len(sources) > 1 else ():
            levels[id(item)] = (id(item) in ids) + max((levels.get(id(arg), 0) for arg in self._below(item)), default=0)
        groups: dict[Hashable, list[tuple[Expression, int]]] = {}
        for source, start in sorted(sources, key=lambda item: levels[id(item[0])]):
            groups.setdefault((levels[id(source)], self._signature(source)), []).append((source, start))
        return list(groups.values())

    def _below(self, expr: Expression) -> list[Expression]:
        return [] if self.analysis(expr).fixed else ex.operands(expr)

    def _is_small(self, expr: Expression) -> bool:
        sizes, products, waiting = dict[int, int](), collections.Counter[Hashable](), [expr]
        while waiting and len(sizes) <= _MANY:
            if id(item := waiting.pop()) not in sizes and not self.analysis(item).fixed:
                sizes[id(item)] = ex.size(item)
                waiting += ex.operands(item)
                if is_product(item):
                    products[self._signature(item)] += 1
                elif class_of(item) is cp.multiply and _is_a_matrix_of_a_table(item):
                    products[item.shape] += 1
        few = max(_FEW, min(_MANY, sum(sizes.values()) / _GRAIN))
        return len(sizes) <= few and max(products.values(), default=0) <= _FEW_PRODUCTS

    def _node(self, function: Callable[..., Any], args: Sequence[Node], shape: Any, additive: bool = False) -> Node:
        varies, parametric = any(arg.varies for arg in args), any(arg.parametric for arg in args)
        if varies:
            args = [arg if arg.varies else self.as_input(arg) for arg in args]
        node = Node(function, args, shape, varies, parametric, additive)
        return constant(Scope()(node)) if node.fixed else node

    def as_input(self, node: Node) -> Node:
        """A leaf that reads a constant node's value, which is then computed once for a solve."""
        if node not in self._readers:
            k = len(self.inputs)
            self.inputs.append(node)
            self._readers[node] = Node(lambda scope: scope.inputs[k], (), node.shape, parametric=node.parametric)
        return self._readers[node]

    def _atom_by_atom(self, root: Expression) -> Node:
        for expr in bottom_up(root, lambda expr: ex.unspread_operands(expr) if self._below(expr) else (), self._nodes):
            if self.analysis(expr).fixed:
                node = constant(ex.value_of(expr))
            elif isinstance(expr, cp.Variable | cp.Parameter):
                node = self._leaf(expr)
            else:
                node = self._applied(expr, [self._nodes[id(arg)][1] for arg in ex.unspread_operands(expr)])
            self._nodes[id(expr)] = expr, node
        return self._nodes[id(root)][1]

    def _leaf(self, leaf: cp.Variable | cp.Parameter) -> Node:
        if isinstance(leaf, cp.Variable):
            read = self.unknowns.reader(leaf)
            return Node(lambda scope: read(scope.x), (), leaf.shape, varies=True)
        self.parameters[leaf.id] = leaf
        return Node(lambda scope: scope.parameters[leaf.id], (), leaf.shape, parametric=True)

    def _applied(self, atom: Expression, args: list[Node]) -> Node:
        if any(arg.varies for arg in args):
            args = self._for_the_device(atom, args)
        additive = class_of(atom) in (*STACKS, cp.AddExpression)
        return self._node(lambda *values: ex.reshaped(evaluate(atom, *values), atom.shape), args, atom.shape, additive)

    def _for_the_device(self, atom: Expression, args: list[Node]) -> list[Node]:
        """Only a product with a vector or a matrix takes a sparse matrix there."""
        if is_product(atom) and all(len(arg.shape) in (1, 2) for arg in atom.args):
            return args
        return [arg if arg.varies or len(arg.shape) != 2 else self._node(dense, [arg], arg.shape) for arg in args]

    def _assembled(self, expr: Expression, table: Table, width: int, groups: list[Part]) -> Node:
        """The product of the table with the constant 1, the unknowns and the groups."""
        parts = [(constant(np.ones(1)), np.zeros(1, int))]
        if ((table.columns > 0) & (table.columns <= self.unknowns.size)).any():
            unknowns = 1 + np.arange(self.unknowns.size)
            parts.append((Node(lambda scope: _joined(*scope.x), (), unknowns.shape, varies=True), unknowns))
        sides = [[part for part in parts + groups if part[0].varies == varies] for varies in (True, False)]
        terms = [term for side in sides if side for term in self._products(table, width, side)]
        if self.analysis(expr).varies and not sides[0]:  # its variables have cancelled
            terms.append(Node(lambda scope: library(*scope.x).zeros(table.height), (), (table.height,), varies=True))
        return self._node(lambda *terms: sum(terms[1:], terms[0]).reshape(expr.shape), terms, expr.shape, additive=True)

    def _products(self, table: Table, width: int, parts: list[Part]) -> list[Node]:
        """Vectors that add up to the product of some columns of the table with the nodes that fill them."""
        columns, shape = np.concatenate([columns for _, columns in parts]), (table.height,)
        vector = self._node(_joined, [node for node, _ in parts], columns.shape)
        place = np.full(width, -1)
        place[columns] = np.arange(len(columns))
        kept = place[table.columns] >= 0
        entries = table.values[kept], (table.rows[kept], place[table.columns[kept]])
        matrix = sp.csr_array(entries, shape=(table.height, len(columns)))
        counts = np.diff(matrix.indptr)
        if (counts == 1).all() and (matrix.data == 1).all() and np.array_equal(matrix.indices, np.arange(len(columns))):
            return [vector]
        full = counts >= _DENSE_SHARE * len(columns)
        if not vector.varies or counts[full].sum() < _DENSE_ENTRIES:
            return [self._node(product, [constant(matrix), vector], shape)]
        block = self._node(product, [constant(matrix[full].toarray()), vector], (int(full.sum()),))
        if full.all():
            return [block]
        placing, rest = sp.eye_array(table.height, format="csc")[:, full], sp.diags_array(1.0 - full) @ matrix
        return [self._node(product, [constant(a), b], shape) for a, b in ((placing, block), (rest, vector))]

    def _signature(self, source: Expression) -> Any:
        """Sources with equal signatures can be applied together."""
        if isinstance(source, cp.Parameter):
            return cp.Parameter
        kind, operands = class_of(source), ex.operands(source)
        settings = () if kind in HUBERS else tuple(source.get_data() or ())
        sparse = any(isinstance(operand, cp.Constant) and sp.issparse(operand.value) for operand in operands)
        if not (is_cvxpys(kind) and _is_plain(settings)) or (sparse and is_product(source)):
            return id(source)
        traits = list(map(self.analysis, operands))
        # A stack of sparse matrices would be dense, so products go together only if they share theirs.
        shared = tuple(id(operand) if part.sparse else None for operand, part in zip(operands, traits, strict=True))
        if any(shared) and not is_product(source):
            return id(source)
        shapes = None if kind in ENTRYWISE else tuple(operand.shape for operand in operands)
        return kind, settings, shapes, shared, tuple(part.varies for part in traits)

    def _group(self, members: list[Expression]) -> Compilation:
        """A node with the entries of these sources, one after the other."""
        atom, shape, args = members[0], (sum(map(ex.size, members)),), []
        if isinstance(atom, cp.Parameter):
            return self._node(_joined, list(map(self._atom_by_atom, members)), shape)
        if len(members) == 1:
            for operand in ex.unspread_operands(atom):
                args.append((yield operand))
            return self._applied(atom, args)
        slots = list(zip(*map(ex.operands, members), strict=True))
        if class_of(atom) in ENTRYWISE:
            for slot in slots:
                spread = [ex.spread(operand, member.shape) for operand, member in zip(slot, members, strict=True)]
                args.append((yield ex.joined(list(map(ex.flat, spread)))))
            return self._node(functools.partial(evaluate, atom), args, shape)
        # An operand that all members share, such as x in Cₖx, is not repeated.
        axes = [None if all(operand is slot[0] for operand in slot) else 0 for slot in slots]
        for slot, axis in zip(slots, axes, strict=True):
            args.append((yield slot[0]) if axis is None else (yield from self._stacked(slot)))
        args = self._for_the_device(atom, args) if any(arg.varies for arg in args) else args
        return self._node(functools.partial(_mapped, atom, len(members), axes), args, shape)

    def _stacked(self, operands: Sequence[Expression]) -> Compilation:
        if all(self.analysis(operand).fixed for operand in operands):
            return constant(np.stack([dense(ex.value_of(operand)) for operand in operands]))
        shape, entries = (len(operands), *operands[0].shape), (yield ex.joined([*map(ex.flat, operands)]))
        return self._node(lambda entries: entries.reshape(shape), [entries], shape)


def _is_a_matrix_of_a_table(product: Expression) -> bool:
    """Whether an entrywise product is of a constant matrix that is mostly 0, or is multiplied by a scalar."""
    for matrix, other in (product.args, product.args[::-1]):
        if isinstance(matrix, cp.Constant) and len(matrix.shape) == 2:
            value: Any = matrix.value
            count = value.nnz if sp.issparse(value) else np.count_nonzero(value)
            return bool(count < _SPARSE_SHARE * matrix.size or ex.unpromoted(other).size == 1)
    return False


def _is_plain(setting: Any) -> bool:
    if isinstance(setting, tuple):
        return all(map(_is_plain, setting))
    return setting is None or isinstance(setting, numbers.Number | str)


def _joined(*values: Any) -> Any:
    vectors = [dense(value).reshape(math.prod(value.shape)) for value in values]
    return vectors[0] if len(vectors) == 1 else library(*vectors).concatenate(vectors)


def _mapped(atom: Expression, count: int, axes: list[int | None], *values: Any) -> Any:
    def member(*own: Any) -> Any:
        remaining = iter(own)
        operands = [value if axis is None else next(remaining) for value, axis in zip(values, axes, strict=True)]
        return dense(evaluate(atom, *operands)).ravel()

    stacks = [value for value, axis in zip(values, axes, strict=True) if axis is not None]
    if on_host(values):
        return np.concatenate([member(*(stack[k] for stack in stacks)) for k in range(count)])
    return jax.vmap(member, axis_size=count)(*map(jnp.asarray, stacks)).ravel()
