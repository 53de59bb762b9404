"""The folder of a training run: its name, where it resumes from, and who may write to it."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from unfolded_jpnce._core.weights_file import ESTIMATOR, read_weights


@dataclass(frozen=True)
class RunFolder:
    """A run is its config and the files that it started from, so the same command finds it again."""

    path: Path
    start: Path | None = None
    kind: str = ESTIMATOR

    @classmethod
    def of(
        cls, root: Path, config: str, start: Path | None, kind: str = ESTIMATOR, inputs: Sequence[Path] = ()
    ) -> "RunFolder":
        """``start`` is a checkpoint, and ``inputs`` are the frames and weights that the config names."""
        digest = hashlib.sha256(config.encode())
        for path in inputs:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        own = cls(root / digest.hexdigest()[:8], None, kind)
        if start is None:
            return own
        _check_checkpoint(start, kind)
        if start.resolve() == own.last.resolve():
            return own
        digest.update(start.read_bytes())
        return cls(root / digest.hexdigest()[:8], start, kind)

    @property
    def last(self) -> Path:
        return self.path / "last.ckpt"

    @property
    def best(self) -> Path:
        return self.path / "best.ckpt"

    @property
    def weights(self) -> Path:
        return self.path / f"{'unfolded' if self.kind == ESTIMATOR else self.kind}.safetensors"

    def resume_from(self) -> Path | None:
        """The run's own progress, once it has any."""
        if not self.last.exists():
            return self.start
        _check_checkpoint(self.last, self.kind)
        return self.last

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep a second trainer out. The system frees the lock when a process dies, however it dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                # Some clusters' file systems have no locks, and training must still run there.
                with suppress(NotImplementedError):
                    stack.enter_context(FileLock(self.path / ".lock", timeout=0))
            except Timeout:
                raise ValueError(
                    f"another trainer is writing to {self.path}. To train one model in several processes, "
                    "use torchrun or --trainer.devices; for a second run, change --seed_everything"
                ) from None
            yield


def _check_checkpoint(path: Path, kind: str) -> None:
    if path.suffix == ".safetensors":
        raise ValueError(
            f"{path} holds weights alone; resume from a .ckpt file, or fine-tune it by --model.weights"
        )
    read_weights(path, kind)
