"""What the interior-point method asks of a Newton system, and the program that fills in its matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.graph import Arrays, Graph
from fbhf_jax._linalg.workload import of_equation
from fbhf_jax._newton.blocks import describe
from fbhf_jax._newton.model import Model
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._struct import PyTree, Struct, static


def operator(problem: Inclusion, model: Model, z: Array) -> Array:
    """B, with what the blocks add to it."""
    size = problem.layout.size
    return jnp.pad(problem.B(z[:size]), (0, z.size - size)) + model.gradient(z)


def model_of(problem: Inclusion, z: Array, Bz: Array, steps: Array) -> Model:
    assert problem.composite is not None
    return describe(problem, problem.composite, z, Bz, steps)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recipe:
    """A traced function from the problem's arrays and z to the matrix. It is compared by identity."""

    graph: Graph
    varying: set[Any]  # the values that depend on z
    structure: Any  # of the result

    @classmethod
    def of(cls, assemble: Callable[[Inclusion, Model, Array], PyTree], problem: Inclusion, nodes: int) -> "Recipe":
        """Only the problem's shapes are used."""
        leaves, structure = jax.tree.flatten(problem)
        shapes, results = [jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves], []

        def on_leaves(leaves: list[Array], z: Array) -> PyTree:
            traced, blank = jax.tree.unflatten(structure, leaves), jnp.ones(problem.layout.size, z.dtype)
            results.append(assemble(traced, model_of(traced, blank, blank, blank), z))
            return results[0]

        graph = Graph.of(on_leaves, shapes, jax.ShapeDtypeStruct((nodes,), problem.layout.dtype))
        varying = graph.depending_on(graph.inputs[-1:], lambda op: op.name == "integer_pow" and op.params["y"] == 0)
        return cls(graph, varying, jax.tree.structure(results[0]))

    @property
    def nanoseconds(self) -> float:
        """About how long the part that depends on z takes."""
        return sum(of_equation(op.eqn)[1] for op in self.graph.operations if not self.varying.isdisjoint(op.outputs))

    @property
    def tables(self) -> list[Any]:
        """The constants that are arrays. They are passed to the program, as XLA would take long to fold them in."""
        values = dict.fromkeys(value for operation in self.graph.operations for value in operation.inputs)
        return [value for value in values if value.array is not None and value.size > 1]

    def constants(self) -> list[Array]:
        with jax.ensure_compile_time_eval():
            return jax.device_put([value.array for value in self.tables])


class System(Struct):
    """The matrix of `operator`'s derivative, plus the curvature of the cones."""

    recipe: Recipe = static()
    constants: list[Any]
    size: int = static()  # of the unknowns
    order: int = static()  # of the largest dense matrix that is factorised
    nanoseconds: float = static()  # that it takes to fill in the matrix, factorise it and solve with it
    dense: ClassVar[bool] = False

    @property
    def eliminated(self) -> set[int]:
        """The first nodes of the semidefinite cones that are not in the matrix. `solve` takes their move to be 0."""
        return set()

    @property
    def neighbours(self) -> np.ndarray:
        """The nodes to which those cones give curvature."""
        return np.zeros(0, int)

    @property
    def constant(self) -> bool:
        """Whether the operator is affine."""
        return self.recipe.varying.isdisjoint(self.recipe.graph.outputs)

    def values(self, problem: Inclusion, z: Array) -> Callable[[Array], Any]:
        """The matrix as a function of the point. What does not depend on that is computed here, once."""
        graph, varying = self.recipe.graph, self.recipe.varying
        given = [*jax.tree.leaves(problem), z, *self.constants]
        fixed, later = Arrays(zip([*graph.inputs, *self.recipe.tables], given, strict=True)), []
        for operation in graph.operations:
            if not varying.isdisjoint(operation.outputs):
                later.append(operation)
            elif varying.isdisjoint(operation.inputs):
                fixed.run([operation])
            else:
                fixed[operation.outputs[0]] = jnp.ones(operation.outputs[0].shape, operation.outputs[0].dtype)

        def at(z: Array) -> Any:
            arrays = Arrays(fixed | {graph.inputs[-1]: z})
            arrays.run(later)
            return self.recipe.structure.unflatten(map(jnp.asarray, arrays.read(graph.outputs)))

        return at

    def factorise(self, model: Model, values: Any, diagonal: Array, curvatures: list[Any]) -> Any:
        """Add a diagonal that is positive, and the rest of each curved cone's curvature."""
        raise NotImplementedError

    def solve(self, model: Model, factors: Any, b: Array) -> Array:
        raise NotImplementedError
