"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax

PyTree: TypeAlias = Any


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure. Changing it recompiles, so it must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Struct:
    """Every subclass is a frozen dataclass, registered as a pytree.

    JAX rebuilds pytrees around placeholders and batched leaves, so rebuilding skips `__init__` and
    `__post_init__`: those see the user's input alone, and may check it and convert it with `_set`.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if not field.metadata.get("static")]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, name) for name in leaves], tuple(getattr(self, name) for name in fixed)

        def flatten_with_keys(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Struct:
            self = object.__new__(cls)
            self._set(**dict(zip(fixed + leaves, (*structure, *children), strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = ", ".join(f"{field.name}={getattr(self, field.name)!r}" for field in fields if field.repr)
        return f"{type(self).__name__}({shown})"

    def _set(self, **values: Any) -> None:
        """Assign fields while the object is being built."""
        vars(self).update(values)

    def _replace(self, **values: Any) -> Self:
        """A copy with other values in some fields, unchecked."""
        copy = object.__new__(type(self))
        copy._set(**{**vars(self), **values})
        return copy
