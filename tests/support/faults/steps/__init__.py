"""The steps of a transcript. Each public function of these modules is one, by its name."""

from inspect import getmembers, isfunction

from tests.support.faults.steps import breaking, requests, waiting

BY_NAME = {
    name: function
    for module in (breaking, requests, waiting)
    for name, function in getmembers(module, isfunction)
    if function.__module__ == module.__name__ and not name.startswith("_")
}
