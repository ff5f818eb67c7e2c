"""What an engine tells of itself, as Engine.info."""

from dataclasses import dataclass

from .._native.backend import Backend


@dataclass(frozen=True)
class EngineInfo:
    """The model that an engine holds, and what runs it."""

    stacks: int
    channels: int
    blocks: int
    match_every_stack: bool
    weights_sha256: str
    precision: str  # the file's: fp16 or fp32
    computes_in_fp16: bool
    device: str  # cpu, cuda, tensorrt or webgpu
    gpu: int | None
    description: str

    @classmethod
    def of(cls, backend: Backend) -> "EngineInfo":
        model = backend.info
        return cls(
            stacks=model.stacks,
            channels=model.channels,
            blocks=model.blocks,
            match_every_stack=model.match_every_stack,
            weights_sha256=model.weights_sha256,
            precision=model.precision,
            computes_in_fp16=backend.computes_in_fp16,
            device=backend.device,
            gpu=backend.gpu,
            description=backend.description,
        )
