"""Passing frames through FFmpeg's filters."""

import av
import av.filter

Step = tuple[str, str]  # a filter's name and its arguments


def filtered(frame: av.VideoFrame, *steps: Step) -> av.VideoFrame:
    """The frame after those filters. Raises EOFError if one of them drops it.

    With no steps, the result is a second reference to the pixels, which keeps them as they are
    when `frame` is changed.
    """
    graph = graph_for(frame, *steps)
    graph.push(frame)
    graph.push(None)
    result = graph.pull()
    assert isinstance(result, av.VideoFrame)
    copy_timing(frame, result)
    return result


def graph_for(frame: av.VideoFrame, *steps: Step) -> av.filter.Graph:
    """A chain of filters that takes frames like this one."""
    graph = av.filter.Graph()
    form = (
        f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}"
        f":time_base={frame.time_base or 1}:colorspace={frame.colorspace}:range={frame.color_range}"
    )
    nodes = [graph.add(*step) for step in (("buffer", form), *steps, ("buffersink", ""))]
    graph.link_nodes(*nodes).configure()
    return graph


def copy_timing(source: av.VideoFrame, target: av.VideoFrame) -> None:
    target.pts, target.duration = source.pts, source.duration
    if source.time_base:
        target.time_base = source.time_base
