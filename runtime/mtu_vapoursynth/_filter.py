"""The filter: VapourSynth's requests, in any order, answered by a session that takes only one."""

import os
from collections.abc import Callable
from functools import partial

from mtu_runtime import Engine, MtuError, Session

try:
    import vapoursynth as vs
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "mtu_vapoursynth needs VapourSynth. Install mtu-deblur with its [vapoursynth] extra, on "
        "Python 3.12 or newer.",
        name=error.name,
    ) from error

from ._frames import FrameKind, check_clip, samples_of, with_samples

_DELAY = 2  # A session reads this many frames ahead.
_WARM_UP = 16  # After a seek, this many frames are restored only to build the state.
_STRAGGLERS = 4  # The first request after a seek may have overtaken this many.


def deblur(
    clip: vs.VideoNode,
    model: Engine | str | os.PathLike[str] | None = None,
    *,
    stacks: int | None = None,
    scale: float = 1.0,
    strength: float = 1.0,
    device: str = "auto",
) -> vs.VideoNode:
    """Remove motion blur from a YUV, RGB or grey clip. Its format and frame properties are kept.

    `model` is an ONNX file, a plan or an Engine. Without one, `stacks` chooses a shipped model.
    `scale`, `strength` and `device` are as for mtu_runtime.Session.
    """
    check_clip(clip)
    if not isinstance(model, Engine):
        model = Engine(model, stacks=stacks, device=device)
    elif stacks is not None or device != "auto":
        raise MtuError("Give stacks and device to the Engine, not to deblur.")
    open_session = partial(model.session, scale=scale, strength=strength)
    open_session().close()  # A bad option fails on the script's own line, and not at a frame.
    # Each request names the newest input that it needs, so VapourSynth makes those in parallel.
    ahead = (clip + clip[-1] * _DELAY)[_DELAY:]
    return clip.std.ModifyFrame(ahead, _Restorer(clip, open_session).answer)


class _Restorer:
    """Runs one session forward, and keeps its latest results for requests that come late.

    ModifyFrame makes one call at a time, so nothing here needs a lock.
    """

    def __init__(self, clip: vs.VideoNode, open_session: Callable[..., Session]) -> None:
        self._clip, self._open_session = clip, open_session
        # Each thread may hold one request. Nearer than a warm-up, going on is cheaper than a seek.
        self._reach = vs.core.num_threads + _WARM_UP + _STRAGGLERS
        self._results: dict[int, vs.VideoFrame] = {}
        self._session: Session | None = None
        self._kind: FrameKind | None = None
        self._next_input = self._next_result = self._first_warm = 0

    def answer(self, n: int, f: vs.VideoFrame) -> vs.VideoFrame:
        """Frame `n`, restored. `f` is the input that lies _DELAY further on, or else the last."""
        if n in self._results:
            return self._results[n]
        if not max(self._next_result, self._first_warm) <= n <= self._next_result + self._reach:
            self._seek(n - _STRAGGLERS - _WARM_UP)
        given = min(n + _DELAY, len(self._clip) - 1)
        try:
            while n not in self._results:
                index = self._next_input
                self._push(f if index == given else self._clip.get_frame(index))
        except BaseException:
            self._seek(self._next_result - _WARM_UP)  # The session may have lost its frames.
            raise
        return self._results[n]

    def _seek(self, start: int) -> None:
        if self._session:
            self._session.reset()
        self._next_input = self._next_result = max(start, 0)
        self._first_warm = start + _WARM_UP if start > 0 else 0

    def _push(self, frame: vs.VideoFrame) -> None:
        session = self._session_for(frame)
        self._keep(session.push(samples_of(frame), tag=frame))
        self._next_input += 1
        if self._next_input == len(self._clip):
            self._keep(session.flush())

    def _session_for(self, frame: vs.VideoFrame) -> Session:
        """Spliced clips may differ in their colour, and each part then gets a session."""
        kind = FrameKind.of(frame)
        if self._session and kind != self._kind:
            self._keep(self._session.flush())
            self._session.close()
            self._session = None
        if not self._session:
            self._session, self._kind = kind.open(self._open_session), kind
        return self._session

    def _keep(self, results: list) -> None:
        for samples, frame in results:
            if self._next_result >= self._first_warm:
                self._results[self._next_result] = with_samples(frame, samples)
            self._next_result += 1
        while len(self._results) > self._reach + _DELAY:
            del self._results[max(self._results, key=lambda n: abs(n - self._next_result))]
