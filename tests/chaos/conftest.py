def pytest_addoption(parser):
    group = parser.getgroup("chaos", "tests/chaos")
    group.addoption("--seed", type=int, default=1, help="the first seed")
    group.addoption("--seeds", type=int, default=1, help="how many seeds to run")
    group.addoption("--steps", type=int, default=28, help="how many steps to take for each seed")
    group.addoption("--only", help="take only these steps, such as 3,7, to narrow a failure down")


def pytest_generate_tests(metafunc):
    first, count = map(metafunc.config.getoption, ("seed", "seeds"))
    metafunc.parametrize("seed", range(first, first + count))
