"""A flow's or circuit's terms, between a file's form and the model."""

from dataclasses import asdict
from typing import Any

from hitless.formats.schema import RoutedSpec
from hitless.model.terms import NO_TERMS, Terms

TERMS = asdict(NO_TERMS)
"""Each key, with the value that it has when it is left out."""


def build_terms(spec: RoutedSpec) -> Terms:
    if TERMS.keys().isdisjoint(spec.model_fields_set):
        return NO_TERMS
    return Terms(**{key: getattr(spec, key) for key in TERMS})


def terms_to_dict(terms: Terms) -> dict[str, Any]:
    """The keys that are in use."""
    if terms is NO_TERMS:
        return {}
    return {key: value for key, value in asdict(terms).items() if value != TERMS[key]}
