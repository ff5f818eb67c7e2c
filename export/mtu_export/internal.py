"""What mtu_train may import from here. Not a public interface: it can change in any release."""

from ._checkpoint import checkpoint_file, load_model, save_model
from ._checkpoint_files import require_right_crc
from ._graph import export_step, weights_digest
from ._matching import RADIUS, SPAN, Aligner, best_displacement, normalise, scores_in_margin
from ._model import Mtu, Stack, State, Step, Variant, window_at

__all__ = [
    "RADIUS",
    "SPAN",
    "Aligner",
    "Mtu",
    "Stack",
    "State",
    "Step",
    "Variant",
    "best_displacement",
    "checkpoint_file",
    "export_step",
    "load_model",
    "normalise",
    "require_right_crc",
    "save_model",
    "scores_in_margin",
    "weights_digest",
    "window_at",
]
