"""The HTML templates, shared by the portal's pages and the self-contained report."""

from __future__ import annotations

from functools import cache, partial

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from sicrnn import __version__
from sicrnn.edge.events.cautions import why_no_index, why_no_severity
from sicrnn.edge.records import HOUR_S, NOTICE, index_text
from sicrnn.edge.report import charts, viewer, words
from sicrnn.edge.report.spread import spread
from sicrnn.edge.report.view import EXPORT_VERSION


def render(template: str, **values: object) -> str:
    """Fill a template. Every value is escaped."""
    return environment().get_template(template).render(values)


def _moment(epoch_s: float, pattern: str = "%a %d %b %Y, %H:%M %Z") -> str:
    return charts.local(epoch_s).strftime(pattern)


@cache
def environment(*packages: str) -> Environment:
    """The report's templates, and those of other packages that build on them."""
    templates = Environment(
        loader=ChoiceLoader([PackageLoader(name) for name in (*packages, "sicrnn.edge.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(duration=words.duration, index=index_text, moment=_moment)
    templates.globals.update(
        charts=charts,
        viewer=viewer,
        words=words,
        spread=spread,
        partial=partial,
        notice=NOTICE,
        generator=f"sicrnn {__version__}, format_version={EXPORT_VERSION}",
        hour_s=HOUR_S,
        why_no_index=why_no_index,
        why_no_severity=why_no_severity,
    )
    return templates
