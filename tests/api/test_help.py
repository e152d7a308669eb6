"""`help()` explains every public name, and type checkers understand it."""

import ast
import doctest
import inspect
import os
import re
import textwrap
import typing

import gymnasium as gym
import pytest
from support import EVALUATORS, ROOT, fixed_walk, python

import kerneltd as ktd

WITH_EXAMPLES = {
    *("KernelTD", "KernelLSTD", "KernelLSTD.start_value", "evaluate", "collect", "compare"),
    *("sweep", "load", "Transitions", "Kernel", "exact_values", "check_evaluator"),
}


def public_objects():
    for name in ktd.__all__:
        value = getattr(ktd, name)
        yield name, value
        bases = [base for base in getattr(value, "__mro__", ()) if is_ours(base)]
        for member in dict.fromkeys(member for base in bases for member in vars(base)):
            item = getattr(value, member)
            is_code = (inspect.isroutine(item) and is_ours(item)) or isinstance(item, property)
            if is_code and (member == "__call__" or not member.startswith("_")):
                yield f"{name}.{member}", item


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("kerneltd")


PUBLIC = dict(public_objects())


def arguments(value):
    if isinstance(value, property) or getattr(value, "_is_protocol", False):
        return {}
    found = inspect.signature(value).parameters
    return {name: p for name, p in found.items() if name != "self" and not name.startswith("_")}


def hints(value):
    is_plain_class = inspect.isclass(value) and inspect.isfunction(value.__init__)
    return typing.get_type_hints(value.__init__ if is_plain_class else value)


def section(text, *titles):
    pattern = rf"^(?:{'|'.join(titles)}):\n((?:    .*\n?|\n)+)"
    return "\n".join(re.findall(pattern, text, re.MULTILINE))


def written_docstring(value):
    """None for a class whose docstring is inherited, or made up by `dataclass` or `NamedTuple`."""
    if inspect.isclass(value):
        return ast.get_docstring(ast.parse(inspect.getsource(value)).body[0])
    return inspect.getdoc(value)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_the_arguments_the_result_and_the_errors(name):
    value = PUBLIC[name]
    text = written_docstring(value)
    assert len(text.split()) >= 4
    described = re.findall(r"^    \**(\w+): \S+ \S+", section(text, "Args", "Attributes"), re.M)
    assert set(arguments(value)) <= set(described)
    assert set(re.findall(r"^    \**(\w+):", section(text, "Args"), re.M)) <= set(arguments(value))
    if inspect.isroutine(value):
        assert section(text, "Returns") or hints(value)["return"] is type(None)
    checked = value
    if inspect.isclass(value):
        checked = getattr(value, "__post_init__", value.__init__)
    if is_ours(checked) and inspect.isroutine(checked) and checked.__code__.co_filename[0] != "<":
        source = textwrap.dedent(inspect.getsource(checked))
        assert section(text, "Raises") or not re.search(r"\braise |\bas_\w+\(", source)
    assert ">>>" in text or name not in WITH_EXAMPLES


@pytest.mark.parametrize(
    "name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]
)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed


def test_at_most_one_argument_in_twenty_is_any():
    loose, count = [], 0
    for name, value in PUBLIC.items():
        for argument in arguments(value):
            hint, count = hints(value)[argument], count + 1
            is_union = typing.get_origin(hint) in (typing.Union, type(int | str))
            if hint is typing.Any or (is_union and typing.Any in typing.get_args(hint)):
                loose.append(f"{name}({argument})")
    assert 20 * len(loose) <= count, loose


def test_every_class_of_ours_that_is_returned_is_exported():
    def classes(hint):
        origin = typing.get_origin(hint) or hint
        yield from [origin] if inspect.isclass(origin) and is_ours(origin) else []
        for argument in typing.get_args(hint):
            yield from classes(argument)

    returned = set()
    for value in PUBLIC.values():
        value = value.fget if isinstance(value, property) else value
        if inspect.isclass(value) and not vars(value).get("__annotations__"):
            continue
        for name, hint in typing.get_type_hints(value).items():
            if name == "return" or (inspect.isclass(value) and not name.startswith("_")):
                returned |= {kind for kind in classes(hint) if not getattr(kind, "_is_protocol", 0)}
    assert ktd.Yardstick in returned
    assert {kind.__name__ for kind in returned} <= set(ktd.__all__)


def test_mypy_accepts_the_readme_and_refuses_mistakes(tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    good = "".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
    good += "value: float = lstd.start_value().estimate\n"
    mistakes = [
        'ktd.evaluate("agent", env)',
        "ktd.evaluate(td, 3)",
        'ktd.KernelTD(ktd.SplineKernel(), 0.5, averaging="mean")',
        "text: str = lstd.start_value().estimate",
    ]
    (tmp_path / "script.py").write_text(good + "\n".join(mistakes), encoding="utf-8")
    slow = ["torch", "stable_baselines3", "matplotlib", "numba", "jax"]  # and nothing to do with it
    slow += [
        "scipy",
        "sklearn",
        "pandas",
        "pyarrow",
        "narwhals",
        "dask",
        "distributed",
        "IPython",
        "minari",
        "pygame",
        "mujoco",
        "pytest",
        "PIL",
    ]
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\n[mypy-{','.join(f'{name}.*' for name in slow)}]\nfollow_imports = skip\n"
    )
    said = python("-m", "mypy", f"--cache-dir={os.devnull}", "script.py", cwd=tmp_path).stdout
    lines = {int(line) - good.count("\n") for line in re.findall(r"py:(\d+): error", said)}
    assert lines == {1, 2, 3, 4}, said


def test_results_and_evaluators_print_as_short_summaries():
    env, agent = gym.make("BoyanChain-v0"), ktd.KernelLSTD(1.0)
    result = ktd.evaluate(agent, env, 300)
    paper = ktd.KernelTD.from_theory(ktd.GaussianKernel(1 / 3), 0.5, 300, 0, preset="anytime")
    paper.update_batch(fixed_walk(0, 20))
    swept = ktd.sweep({"steps": [100, 200]}, 2, jobs=1)
    start = agent.start_value()
    assert repr(start) == f"{start.estimate:.4g} [{start.low:.4g}, {start.high:.4g}]"
    assert f"{result.squared_error:.4g}" in str(result)
    assert "after 20 steps" in str(paper)
    for printed in (
        *(paper, result, result.yardstick, agent.interval(range(13))),
        *(swept, swept.curves[0], swept.curves[0].slope(), swept.curves[0].outcomes[0][0]),
        ktd.compare({"td": EVALUATORS["table"]}, env, 50, seeds=2),
        ktd.monte_carlo_values(env, gamma=0.7, states=3, rollouts=3),
        ktd.CircleTheory(gym.make("KernelMRP-v0"), ktd.SplineKernel(), 0.5, 8).split_error(
            paper, 1
        ),
    ):
        for text in (str(printed), repr(printed)):
            assert not re.search(r"\d{8}|np\.|object at", text), text
            assert len(text.splitlines()) < 12
