"""A flow's or circuit's terms, between a file's form and the model."""

from collections.abc import Container, Mapping
from dataclasses import asdict
from typing import Any

from hitless.formats.schema import RoutedSpec, unknown
from hitless.model.circuit import services_of
from hitless.model.errors import ScenarioError, quote
from hitless.model.flow import Flow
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
    found = {key: value for key, value in asdict(terms).items() if value != TERMS[key]}
    return found | ({"apart_from": list(terms.apart_from)} if terms.apart_from else {})


def check_partners(flow: Flow, flows: Mapping[str, Flow], named_before: Container[str]) -> None:
    """One that it has named before may have been deleted since."""
    for name in flow.terms.apart_from:
        if name == flow.service:
            problem = f"{quote(name)} is its own name. Name another flow or circuit"
        elif name in named_before or (name in flows and flows[name].service == name):
            continue
        else:
            others = (own for own in services_of(flows) if own != flow.service)
            problem = unknown("flow or circuit", name, others)
        raise ScenarioError(problem, ("apart_from",))
