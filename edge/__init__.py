"""Locates faults on distribution feeders from a few micro-PMUs. These names are the whole public API."""

from .api import Site, load_site, locate
from .errors import BadRecording, BadSite, PmuEdgeError
from .model.report import Candidate, Report
from .version import VERSION

__version__ = VERSION
__all__ = ["BadRecording", "BadSite", "Candidate", "PmuEdgeError", "Report", "Site", "load_site", "locate"]
