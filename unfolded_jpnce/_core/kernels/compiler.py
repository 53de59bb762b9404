"""How the kernels are compiled, and where their machine code is kept."""

import functools
import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from filelock import FileLock
from llvmlite import ir
from numba.core import caching, codegen, compiler, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning, as flags rest on them.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_LOG = logging.getLogger("unfolded_jpnce")


def kernel(function: Function) -> Function:
    """Called with the first and the last frame to work on. Its machine code is cached."""
    dispatcher = _dispatcher(function, nogil=True, pipeline_class=_KernelCompiler)
    # Numba refuses where none of its folders can be written to.
    with suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    dispatcher.compile = functools.partial(_compile_alone, dispatcher, dispatcher.compile)
    return dispatcher


def inner(function: Function) -> Function:
    """Called from kernels only."""
    return _inner(function)


def leaf(function: Function) -> Function:
    """As :func:`inner`, for a function that allocates nothing and so need not count references."""
    return _inner(function, _nrt=False)


def strided(function: Function) -> Function:
    """As :func:`leaf`, and compiled once for whole arrays and views alike."""
    return _inner(function, layout="A", _nrt=False)


def disjoint(function: Function) -> Function:
    """As :func:`leaf`, where no entry that it writes is reached through two of its arguments.

    Without that promise LLVM does not vectorise a loop over two rows of one matrix.
    """
    return _inner(function, _nrt=False, pipeline_class=_DisjointCompiler)


def _inner(function: Function, **options: Any) -> Function:
    return _dispatcher(function, **{"pipeline_class": _InnerCompiler, "no_cpython_wrapper": True, **options})


def _dispatcher(function: Callable[..., Any], layout: Any = None, **options: Any) -> Any:
    dispatcher = numba.njit(function, **_OPTIONS, **options)
    template = dispatcher.get_call_template

    def widened(kind: Any) -> Any:
        # Numba would compile the function again for every constant that it is called with.
        return (
            kind.copy(layout=layout) if isinstance(kind, types.Array) else getattr(kind, "literal_type", kind)
        )

    dispatcher.get_call_template = lambda kinds, named: template(tuple(map(widened, kinds)), named)
    return dispatcher


class _ShortLoops(codegen.JITCodeLibrary):  # type: ignore[misc]
    """LLVM would unroll for long loops. Ours are short, and would run in the scalar remainders."""

    def add_ir_module(self, module: Any) -> None:
        hints = [module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(1)])]
        hints.append(module.add_metadata(["llvm.loop.unroll.disable"]))
        for function in module.functions:
            earlier = set()
            for block in function.blocks:
                earlier.add(block)
                if block.terminator.opname == "br" and earlier.intersection(block.terminator.operands[-2:]):
                    # A loop's record names itself first.
                    loop = module.add_metadata([str(len(module.metadata))])
                    loop.operands = (loop, *hints)
                    block.terminator.set_metadata("llvm.loop", loop)
        super().add_ir_module(module)


class _KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        library = _ShortLoops(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)


class _Unfinished(_ShortLoops):
    """Optimised and assembled only as part of a kernel, and not again at every depth of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        # There is no machine code to call. The dispatcher only wants a built-in to know the function by.
        target = target.subtarget(get_executable=lambda *_: [].copy)
        super().__init__(typing, target, _Unfinished(target.codegen(), "inner"), *others)


class _DisjointCompiler(_InnerCompiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.noalias = True


def _compile_alone(dispatcher: Any, compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """A sweep's workers would all compile the same, and could mix up the cache's index."""
    # Numba's own lock comes first, since a kernel that calls another holds it already.
    with global_compiler_lock, ExitStack() as stack:
        if (folder := dispatcher._cache.cache_path) is None:
            _say_compiling("no folder can hold them, so every run will; set NUMBA_CACHE_DIR to one")
        else:
            with suppress(OSError):
                stack.enter_context(FileLock(Path(folder) / f"{dispatcher.__name__}.lock"))
        return compile_for(signature)


@functools.cache
def _say_compiling(outlook: str) -> None:
    _LOG.warning("unfolded-jpnce is compiling its CPU kernels, which can take a minute or two; %s", outlook)


@functools.cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _AllSources:
    """Numba watches a kernel's own file alone, though the kernel holds code from the others."""

    def get_source_stamp(self) -> str:
        return _sources_digest()


class _Places(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """NUMBA_CACHE_DIR, else beside the source, else the user's cache folder."""

    _locator_classes = [
        type(locator.__name__, (_AllSources, locator), {})
        for locator in caching.CompileResultCacheImpl._locator_classes
    ]


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A damaged file or a full disk costs time and nothing else."""

    _impl_class = _Places

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would first load all that it needs to compile, which takes most of a second.
            rtsys.initialize(context)
            found = self._load_overload(signature, context)
        except Exception:
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _say_compiling(f"later runs load them from {self.cache_path}")
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)
