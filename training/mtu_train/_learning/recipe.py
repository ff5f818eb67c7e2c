"""Every choice of a training run: ours, and the paper's."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Recipe:
    steps: int = 12_000
    batch: int = 4  # clips in a step
    unroll: int = 4  # frames of each clip in a step, with gradients through all of them
    patch: int = 96
    late_patch: int = 120  # for the last tenth: small patches overstate how near a border is
    learning_rate: float = 1.1e-3
    earlier_stack_weight: float = 0.1
    harm_weight: float = 1.0  # of the error that a patch has beyond its input's
    motion_weight: float = 0.01
    # Cosines span too little for a softmax to become sure of anything without this.
    motion_sharpness: float = 40.0
    guided_share: float = 0.1  # of the steps, over which true displacements give way to matched
    mix: dict[str, float] = field(
        default_factory=lambda: {"real": 0.25, "synthetic": 0.68, "sharp": 0.05, "still": 0.02}
    )
    as_published: bool = False  # Adam, L1, a stepped rate, fixed crops, a plain random start

    def rate_at(self, step: int) -> float:
        done = step / self.steps
        if self.as_published:
            return self.learning_rate / (
                1 if done < 1000 / 1300 else 4 if done < 1250 / 1300 else 16
            )
        return self.learning_rate * min((step + 1) / 60, 1, (1 - done) / 0.65 + 0.01)

    def patch_at(self, step: int) -> int:
        return self.late_patch if step >= 0.9 * self.steps else self.patch

    def guidance_at(self, step: int) -> float:
        """The chance that a clip is warped by its true motion."""
        return max(0.0, 1 - step / (self.guided_share * self.steps)) if self.guided_share else 0.0


PAPER = Recipe(
    steps=1_300_000,
    batch=8,
    unroll=1,
    patch=256,
    late_patch=256,
    learning_rate=1e-4,
    harm_weight=0.0,
    motion_sharpness=1.0,
    guided_share=0.0,
    mix={"real": 1.0},
    as_published=True,
)
