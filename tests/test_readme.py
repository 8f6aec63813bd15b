import re
from pathlib import Path

from tests.truth import assert_estimates


def test_the_first_example():
    code = re.search(
        r"```python\n(.*?)```", (Path(__file__).parents[1] / "README.md").read_text(), re.DOTALL
    )[1]
    names = {}
    exec(code, names)
    assert_estimates(names["posterior"].expectation("beta"), [3.2 / 4, 2.1 / 3], 0.02)
