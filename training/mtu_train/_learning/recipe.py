"""Every choice of a training run: ours, and the paper's."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Recipe:
    steps: int = 12_000
    batch: int = 4  # clips in a step
    unroll: int = 4  # frames of each clip in a step, with gradients through all of them
    patch: int = 96
    late_patch: int = 120  # for the last tenth, since small patches are mostly border
    learning_rate: float = 1.1e-3
    earlier_stack_weight: float = 0.1
    # This is the extra cost of a patch that came out worse than its input. A new model goes
    # without, since it would learn to change nothing.
    harm_weight: float = 0.0
    motion_weight: float = 0.01
    # The scores are cosines, whose range is too narrow for a softmax. They are multiplied by this.
    motion_sharpness: float = 40.0
    guided_share: float = 0.1  # of the steps, over which true displacements give way to matched
    mix: dict[str, float] = field(
        default_factory=lambda: {"real": 0.25, "synthetic": 0.65, "sharp": 0.08, "still": 0.02}
    )
    as_published: bool = False  # Adam, L1, a stepped rate, fixed crops, a plain random start

    def for_trained_model(self) -> "Recipe":
        """Its matching needs no guidance, and it can afford to be careful."""
        return replace(self, guided_share=0.0, harm_weight=0.0 if self.as_published else 0.1)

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


# A short run does not recover from the rate that suits a new model.
FINE_TUNING_RATE = 5e-5

PAPER = Recipe(
    steps=1_300_000,
    batch=8,
    unroll=1,
    patch=256,
    late_patch=256,
    learning_rate=1e-4,
    motion_sharpness=1.0,
    guided_share=0.0,
    mix={"real": 1.0},
    as_published=True,
)
