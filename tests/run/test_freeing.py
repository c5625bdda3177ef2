"""What a subdomain or a fit used must go when it ends, as the forecast counts on room for only one."""

import gc

import pytest

import dustmpi
from dustmpi.mocks import make_mock

pytest.importorskip("petsc4py")

PRIOR = {"scale_length": 150, "variance": 4e-6}
MODELS = {
    "direct": PRIOR,
    "iterative and robust": PRIOR | {"solver": "iterative", "cell_size": 50, "noise": "robust"},
    "positive, with its fit": {"positive": True, "cell_size": 100},
}


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_nothing_waits_for_the_garbage_collector(options):
    """It counts objects and not bytes, so it may not run once in a whole solve."""
    catalog = make_mock("prior", stars=300).catalog
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        with dustmpi.solve(catalog, points=catalog.xyz[:20], subdomains=2, **options) as dust:
            assert dust.attrs["subdomains"] == 2
        gc.collect()
        waiting = {type(thing) for thing in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [kind for kind in waiting if kind.__module__.startswith("dustmpi")]
