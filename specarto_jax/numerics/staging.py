"""Long methods as a chain of compiled stages.

Traced as a whole, a method compiles every branch that it might take, for each shape of each input. Inside
``stage_by_stage()`` its branches and loops run in Python instead, so a stage compiles only when it is reached, and only
for the shapes that it sees itself. Stages that do not need each other can then share the cores. The results are
the same either way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from specarto_jax.numerics.programs import CompilerOptions, Program

Tree = TypeVar("Tree")
Item = TypeVar("Item")
_options: ContextVar[CompilerOptions | None] = ContextVar("options", default=None)
_helpers: ContextVar[int] = ContextVar("helpers", default=0)
_rehearsing: ContextVar[bool] = ContextVar("rehearsing", default=False)


@contextmanager
def stage_by_stage(options: CompilerOptions = (), helpers: int = 0) -> Iterator[None]:
    """Run each stage as its own program, compiled with these XLA options. Not for use under a JAX transformation.

    ``helpers`` is how many further threads may run stages.
    """
    tokens = _options.set(options), _helpers.set(helpers)
    try:
        yield
    finally:
        _options.reset(tokens[0])
        _helpers.reset(tokens[1])


@contextmanager
def rehearsal() -> Iterator[None]:
    """Stage by stage, take every branch and enter every loop, so that a later run has nothing left to compile."""
    token = _rehearsing.set(True)
    try:
        yield
    finally:
        _rehearsing.reset(token)


def _indices(chosen: Bool[Array, " items"]) -> np.ndarray:
    indices = np.flatnonzero(chosen).astype(np.int32)
    return np.zeros(1, np.int32) if _rehearsing.get() and not len(indices) else indices


def stage(*static: str, heavy: bool = False) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """``jax.jit`` with these static arguments, and with the options of ``stage_by_stage`` if it is outermost.

    A ``heavy`` stage takes most of a map's time, so it is worth compiling well even for one map.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        @cache
        def compiled(options: CompilerOptions) -> Program:
            return Program(function, static, options, heavy)

        @wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            run, token = compiled(_options.get() or ()), _options.set(None)
            try:
                return run(*arguments, **named)
            finally:
                _options.reset(token)

        return call

    return decorate


def constant(make: Callable[..., Tree], *settings: Any) -> Tree:
    """``make(*settings)``, which depends on nothing else. Stage by stage, it is kept for the next time."""
    return make(*settings) if _options.get() is None else _kept(make, settings)


@lru_cache(maxsize=4)
@stage("make", "settings")
def _kept(make: Callable[..., Tree], settings: tuple) -> Tree:
    return make(*settings)


def when(condition: Bool[Array, ""], then: Callable[[], Tree], otherwise: Tree) -> Tree:
    """``then()`` if the condition holds, else ``otherwise``."""
    if _options.get() is None:
        return jax.lax.cond(condition, then, lambda: otherwise)
    if condition:
        return then()
    if _rehearsing.get():
        then()
    return otherwise


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, "specarto")


def side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """The result of each job. None may depend on another."""
    if _options.get() is None or not _helpers.get():
        return [job() for job in jobs]

    def finish(job: Callable[[], Any]) -> Any:
        return jax.block_until_ready(job())

    # The helpers work from the end and this thread from the start. It waits only for jobs that are under way, so a
    # job may have jobs of its own.
    offered = [_pool(_helpers.get()).submit(copy_context().run, finish, job) for job in jobs[:0:-1]][::-1]
    try:
        first = [finish(job) for job in jobs[:1]]
        own = {index: finish(jobs[index]) for index, future in enumerate(offered, 1) if future.cancel()}
        return first + [own[index] if index in own else future.result() for index, future in enumerate(offered, 1)]
    finally:
        for future in offered:
            future.cancel()


def with_head_start(
    job: Callable[[], Tree], chosen: Bool[Array, " items"], function: Callable[[Any], Item]
) -> tuple[Tree, Callable[[Any], Item]]:
    """``job()``, and ``function``. Stage by stage, its results for the chosen indices are made beside the job."""
    if _options.get() is None:
        return job(), function
    indices = _indices(chosen)
    result, *items = side_by_side([job, *(partial(function, index) for index in indices)])
    made = dict(zip(indices, items))
    return result, lambda index: made[index] if index in made else function(index)


def fold_chosen(chosen: Bool[Array, " items"], step: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    """``start`` after ``step(index, so_far)`` for each chosen index in turn."""
    if _options.get() is None:
        indices = jnp.argsort(~chosen, stable=True)
        return jax.lax.fori_loop(0, chosen.sum(), lambda turn, so_far: step(indices[turn], so_far), start)
    for index in _indices(chosen):
        start = step(index, start)
    return start


def map_chosen(
    chosen: Bool[Array, " items"], function: Callable[[Any], Tree], rest: Tree, stacked: bool = False
) -> Tree:
    """``function(index)`` for each chosen index and ``rest`` for the others, along a new first axis.

    If ``rest`` is ``stacked``, it has that axis already.
    """
    if _options.get() is None:
        start = rest if stacked else jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(chosen), *leaf.shape)), rest)
        return fold_chosen(chosen, lambda index, stack: _put(stack, index, function(index)), start)
    leaves, structure = jax.tree.flatten(rest)
    if stacked and not len(_indices(chosen)):
        return rest
    stacks = [np.array(leaf if stacked else np.broadcast_to(leaf, (len(chosen), *leaf.shape))) for leaf in leaves]

    def fill(index: np.int32) -> None:
        for stack, leaf in zip(stacks, jax.tree.leaves(function(index))):
            stack[index] = leaf

    side_by_side([partial(fill, index) for index in _indices(chosen)])
    return jax.tree.unflatten(structure, stacks)


def _put(stack: Tree, index: Array, item: Tree) -> Tree:
    return jax.tree.map(lambda leaves, leaf: leaves.at[index].set(leaf), stack, item)


def between_stages(tree: Tree) -> Tree:
    """Stage by stage, in NumPy: a JAX operation outside a stage would compile a program of its own."""
    return tree if _options.get() is None else jax.tree.map(np.asarray, tree)


def surely_all(flags: Bool[Array, "..."]) -> bool:
    """Whether all are true. Only stage by stage can that be known, and choose a simpler program."""
    return _options.get() is not None and bool(np.all(np.asarray(flags)))


def pick(stack: Tree, index: Array | int) -> Tree:
    """One item of a stacked pytree."""
    return jax.tree.map(lambda leaf: leaf[index], between_stages(stack))
