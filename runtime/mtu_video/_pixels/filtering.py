"""One frame through FFmpeg's filters."""

import av
import av.filter

Step = tuple[str, str]  # a filter's name and its arguments


def filtered(frame: av.VideoFrame, *steps: Step) -> av.VideoFrame:
    """With no steps, a second reference to the pixels, which keeps them if `frame` is changed.

    Raises EOFError if a filter drops the frame.
    """
    graph = av.filter.Graph()
    form = (
        f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}"
        f":time_base={frame.time_base or 1}:colorspace={frame.colorspace}:range={frame.color_range}"
    )
    nodes = [graph.add(*step) for step in (("buffer", form), *steps, ("buffersink", ""))]
    graph.link_nodes(*nodes).configure()
    graph.push(frame)
    graph.push(None)
    result = graph.pull()
    assert isinstance(result, av.VideoFrame)
    copy_timing(frame, result)
    return result


def copy_timing(source: av.VideoFrame, target: av.VideoFrame) -> None:
    target.pts, target.duration = source.pts, source.duration
    if source.time_base:
        target.time_base = source.time_base
