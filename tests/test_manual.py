"""The manual's links lead somewhere, and its examples run and give the values that it states."""

import importlib
import inspect
import re

import numpy as np
import pytest
from pytest import approx

import pdhqubit
from lab import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """Runs a page's Python blocks in a new lab, as one script. Gives the names that they set."""
    command("init", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("secrets.randbelow", lambda _: 0)  # the seed of a run that names none

    def run(page):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
        assert blocks
        exec("\n".join(blocks), names := {"__name__": "__main__"})
        return names

    return run


def test_write_your_own_sequence(examples):
    found = examples("docs/write-a-sequence.md")
    assert found["fringes"].values[[0, 5]] == approx([1, 0.07], abs=0.12)
    assert found["decays"].values[:, -1] == approx([0.14, 0.37], abs=0.06)
    repeated = [found["repeated"][k] for k in ("kept", "first_population", "second_population")]
    assert np.ravel(repeated) == approx([0.97, 1, 0.72], abs=0.08)
    assert found["both"]["q1_population"] + found["both"]["q2_population"] == approx(
        [1, 0.5], abs=0.08
    )
    assert found["reading"][0] == approx(1, abs=0.12)
    assert found["reading"][1] == approx(0.03, abs=0.006)
    assert set(np.unique(found["single_shots"].state)) == {0, 1}


def test_write_an_experiment(examples):
    found = examples("docs/write-an-experiment.md")
    results = found["run"].results
    assert results["rate_per_s"] == approx(1 / 21e-6, abs=4 * results["rate_per_s_err"])
    assert results["rate_per_s_err"] < 2500
    assert found["dip"] == 6.7725e9


@pytest.mark.slow
def test_the_other_pages(examples):
    for page in ("docs/guide.md", "docs/reference.md", "README.md"):
        assert examples(page)["run"].status == "finished"
    assert examples("docs/data.md")


def members(name, item):
    yield name, item
    for key, member in vars(item).items() if inspect.isclass(item) else ():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        is_method = inspect.isfunction(function) and function.__name__ == key
        if is_method and not key.startswith(("_", "test_", "model_")):
            yield f"{name}.{key}", function


def test_every_public_name_is_in_the_reference_and_explains_its_arguments():
    names = re.findall(r"^::: (.*)", (ROOT / "docs" / "python.md").read_text("utf-8"), re.MULTILINE)
    assert {f"pdhqubit.{name}" for name in dir(pdhqubit)} <= set(names)
    listed, unexplained = (ROOT / "docs" / "reference.md").read_text("utf-8"), []
    for public in names:
        package, _, short = public.rpartition(".")
        assert f"`{short}`" in listed
        top = getattr(importlib.import_module(package), short)
        for name, item in members(public, top):
            # An adapter's methods are explained once, in its role.
            if item is not top and package.endswith(("adapters", "testing")):
                continue
            fields = getattr(item, "__dataclass_fields__", ())
            arguments = inspect.signature(item).parameters if inspect.isfunction(item) else fields
            text = item.__doc__ or ""
            wanted = [a for a in arguments if a not in ("self", "cls", "qubit") and a[0] != "_"]
            missing = [a for a in wanted if not re.search(rf"\b{a}\b", text)]
            if missing or not text or text.startswith(f"{short}("):
                unexplained.append((name, missing))
    assert not unexplained, "\n".join(map(str, unexplained))


@pytest.mark.slow
def test_the_tutorial(examples):
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    lines = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL)).splitlines()
    outcomes = [command(*line.split()[1:]) for line in lines]
    assert [outcome.status for outcome in outcomes] == [0] * 6, outcomes[-1].err
    qubit = pdhqubit.load_config("config/tuned.yaml").qubits["q1"]
    assert (qubit.resonator_frequency, qubit.frequency) == approx((6.7725e9, 5.968e9), abs=50e3)
    fidelity = dict(re.findall(r"^fidelity\.(\w+) +([\d.]+)", outcomes[3].out, re.MULTILINE))
    assert float(fidelity["pdh"]) == approx(0.88, abs=0.015)
    assert float(fidelity["heterodyne"]) < 0.56
    fringes = examples("docs/tutorial.md")["run"].summary().population.values
    assert fringes[[0, 5, 10]] == approx([1, 0.07, 0.88], abs=0.13)
