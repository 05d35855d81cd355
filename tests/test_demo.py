import re


def test_the_demo_runs_and_leaves_the_callers_home_alone(home):
    out = home.run("demo", env={"ANTHROPIC_API_KEY": "sk-ant-api03-fake-unused"}).stdout
    assert "STAND-IN" in out
    assert re.search(r"refresh tokens spent twice +0\n", out)
    assert int(re.search(r"refreshes +(\d+)", out)[1]) >= 5
    assert re.search(r"plain-tool +2 +0 ", out)
    assert re.search(r"(?s)it worked.*holds a secret.*--sandbox.*no daemon.*it is hidden", out)
    assert list(home.path.iterdir()) == []
