"""`pytest --seeds N` runs only the tests marked `seeds`, each on N seeds.

Whether a test on ill-conditioned data passes depends on the last bits of the processor's
arithmetic. Many seeds on one processor stand in for a few seeds on many.
"""


def pytest_addoption(parser):
    parser.addoption(
        "--seeds", type=int, metavar="N", help="run the seeded tests alone, on N seeds"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "seeds(count): give `seed` this many values, or --seeds")


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", range(metafunc.config.getoption("seeds") or marker.args[0]))


def pytest_collection_modifyitems(config, items):
    if config.getoption("seeds"):
        items[:] = [item for item in items if item.get_closest_marker("seeds")]
