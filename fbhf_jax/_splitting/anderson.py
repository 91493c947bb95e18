"""Type-II Anderson acceleration of a fixed-point map z ↦ Tz."""

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, from_pieces, pieces, where
from fbhf_jax._linalg.vectors import epsilon, tally, total
from fbhf_jax._splitting.metric import Metric
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._struct import Struct
from fbhf_jax._xla.control import after
from fbhf_jax._xla.precision import dot

_SHORT = 64  # entries, up to which rewriting all rows is faster than the scatter that `vmap` makes of an update
_RIDGE = 1e-10  # Tikhonov's term, beside the diagonal of the Gram matrix
_LONG = 2**15  # entries, beyond which reading the differences is most of the work, and they are stored in float32


class Anderson(Struct):
    """The latest differences of Tz and of the scaled residual, in ring buffers for each of the vectors' `pieces`.

    `count` of them have been stored.
    """

    images: list[Array]
    residuals: list[Array]
    gram: Array  # the inner products of the rows of `residuals` with one another
    target: Array  # and with the last residual
    count: Array

    @classmethod
    def empty(cls, memory: int, z: Vector, rank: int) -> "Anderson":
        dtype = jnp.float32 if z.size > _LONG else z.dtype
        images, residuals = ([jnp.zeros((memory, p.size + tail), dtype) for p in pieces(z)] for tail in (0, rank))
        return cls(images, residuals, jnp.zeros((memory, memory), z.dtype), jnp.zeros(memory, z.dtype), jnp.int32(0))

    def extrapolate(
        self, anchor: Anchor, new: Anchor, scale: Vector, metric: Metric, usable: Array
    ) -> tuple["Anderson", Array]:
        """Store the difference of two steps, and return the leap from the new image to the mix of images whose
        residual is least. If the difference is not `usable`, start afresh."""
        slot, dtype = jax.lax.rem(self.count, jnp.int32(len(self.gram))), self.images[0].dtype

        def store(rows: Array, row: Array, slot: Array) -> Array:
            if row.size <= _SHORT:
                return jnp.where(jnp.arange(len(rows))[:, None] == slot, row, rows)
            return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)

        image, change, own = _differences(anchor, new, scale, metric, usable, dtype)
        change = [jnp.pad(row, (0, rows.shape[1] - row.size)) for rows, row in zip(self.residuals, change, strict=True)]
        stored = self._replace(residuals=[store(*pair, slot) for pair in zip(self.residuals, change, strict=True)])
        overlaps = (dot(rows, part) for rows, part in zip(stored.residuals, change, strict=True))
        anderson, weights = _mix(stored, slot, total(overlaps, own), own, usable)
        # XLA would copy all the images to multiply by them once the new one is stored.
        newest = jnp.arange(len(weights)) == slot
        older, [last] = jnp.where(newest, 0, weights), tally([newest * weights])
        leaps = [dot(older, rows) + last * row for rows, row in zip(self.images, image, strict=True)]
        images = list(map(store, self.images, image, (after(leap, slot) for leap in leaps)))
        return anderson._replace(images=images), from_pieces([leap.astype(scale.dtype) for leap in leaps], scale)


def _differences(
    anchor: Anchor, new: Anchor, scale: Vector, metric: Metric, usable: Array, dtype: jnp.dtype
) -> tuple[list[Array], list[Array], Array]:
    """The changes of Tz and of the residual, and the latter's inner product with the new residual."""
    moves = new.move, new.move - anchor.move
    scaled = [move * (1 / scale) for move in moves]  # XLA would store each quotient
    if metric.stiffness:
        scaled = [jnp.concatenate(parts) for parts in zip(scaled, metric.tails(moves), strict=True)]
    changes = (new.next - anchor.next, scaled[1])
    image, change = ([piece.astype(dtype) for piece in pieces(where(usable, both, 0))] for both in changes)
    return image, change, tally([from_pieces(change, scale) * scaled[0]])[0]


def _mix(stored: Anderson, slot: Array, overlap: Array, own: Array, usable: Array) -> tuple[Anderson, Array]:
    """Bring the inner products up to date with the row in `slot`, and find the weights of the leap."""
    index = jnp.arange(len(overlap), dtype=jnp.int32)
    gram = jnp.where(index[:, None] == slot, overlap, jnp.where(index == slot, overlap[:, None], stored.gram))
    # The residual has moved by the new row, which saves a second pass over the rows.
    target = jnp.where(index == slot, own, stored.target + overlap)
    count = usable * (stored.count + 1)
    filled, diagonal = index < count, index[:, None] == index
    ridge = max(_RIDGE, 10 * epsilon(overlap))
    system = jnp.where(filled[:, None] & filled & (gram != 0), gram * (1 + ridge * diagonal), diagonal)
    weights = _solve(system, jnp.where(filled, target, 0)).astype(overlap.dtype)
    return stored._replace(gram=gram, target=target, count=count), jnp.where(jnp.isfinite(weights), -weights, 0)


def _solve(system: Array, target: Array) -> Array:
    """Gauss-Jordan elimination on a tiny positive definite system, where a library call costs more than the work."""

    def eliminate(j: Array, rows: Array) -> Array:
        pivot_row = jax.lax.dynamic_index_in_dim(rows, j, 0, allow_negative_indices=False)
        pivot_row /= jax.lax.dynamic_index_in_dim(pivot_row, j, 1, allow_negative_indices=False)
        cleared = rows - jax.lax.dynamic_index_in_dim(rows, j, 1, allow_negative_indices=False) * pivot_row
        return jnp.where(jnp.arange(len(rows))[:, None] == j, pivot_row, cleared)

    # An accelerator would launch each trip from the host.
    unroll = jax.default_backend() != "cpu"
    return jax.lax.fori_loop(0, len(target), eliminate, jnp.column_stack([system, target]), unroll=unroll)[:, -1]
