"""What the user asked of a live input or a streamed output."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class LiveOptions:
    """All times are in seconds."""

    max_delay: float = 1.0
    timeout: float = 10.0
    reconnect: float = math.inf  # how long an outage may last
    has_live_input: bool = False
    input_format: str | None = None
    input_options: dict[str, str] = field(default_factory=dict, repr=False)
    container: str | None = None

    @property
    def allowance(self) -> float:
        """Half of the delay is for the wait before the model, and half for the wait after it."""
        return self.max_delay / 2
