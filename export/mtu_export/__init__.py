"""Export MTU checkpoints and check the result. The interface is mtu-export and mtu-check.

Imports run downward: _scripts, then _exporting, then _checking, and then the loose modules, which
define the network, its checkpoints and its ONNX graph.
"""
