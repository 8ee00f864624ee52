"""An open bedside sleep-apnea monitor. A screening and research tool, not a medical device.

The names in `__all__` are the public Python API. They load on first use, so that importing the
package costs nothing.
"""

from __future__ import annotations

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from sicrnn.edge.errors import InputError
    from sicrnn.edge.inference.detector import load_model
    from sicrnn.edge.offline import score
    from sicrnn.edge.pipeline import Pipeline
    from sicrnn.edge.records import Event, Hour, Night, Result, Window

__version__ = "0.2.0"
__all__ = [
    "Event",
    "Hour",
    "InputError",
    "Night",
    "Pipeline",
    "Result",
    "Window",
    "load_model",
    "score",
]

_HOMES = {
    "Event": "records",
    "Hour": "records",
    "InputError": "errors",
    "Night": "records",
    "Pipeline": "pipeline",
    "Result": "records",
    "Window": "records",
    "load_model": "inference.detector",
    "score": "offline",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sicrnn' has no attribute {name!r}")
    return getattr(import_module(f"sicrnn.edge.{_HOMES[name]}"), name)
