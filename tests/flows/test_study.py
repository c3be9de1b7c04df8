import json
from pathlib import Path

import numpy as np
import pytest

import polymarch as pm
from flows.study.study import Study
from tests.support.commands import save_network, write_study
from tests.support.networks import contraction, random_network

NETWORK = contraction(0, 2)
HEAD = '[network]\npath = "study.npz"\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[network]\npath = "nowhere.npz"', "nowhere.npz: there is no such file"),
        ('[network]\npth = "study.npz"', "line 2: unknown key 'network.pth': did you mean 'path'"),
        (HEAD + "[domian]", "line 3: unknown key 'domian': did you mean 'domain'"),
        (HEAD + '[[forward]]\nname = "a"\nfrom = { lowr = [0, 0] }', "line 5: .*did you mean 'lower'"),
        ('name = "x"', "'network' is missing"),
        (HEAD + "[domain]\nlower = [1.5, 0]\nupper = [0.5, 1]", "line 3: domain: the domain is empty"),
        (HEAD + "[domain]\nlower = [0.5]\nupper = [1.5]", "1 entries, but must have 2"),
        (HEAD + "[domain]\nlower = [-2,5, -3,0]\nupper = [2, 3]", "decimal comma"),
        (HEAD + "[domain]\nlower = [nan, 0]", "NaN"),
        (HEAD + "[domain]\nlower = [true, 0]", r"line 4: domain.lower\[1\] must be a number"),
        (HEAD + '[domain]\nnames = ["x"]', "1 names for 2 inputs"),
        (HEAD + "[roa]\ntolerance = 0,001", "line 4: .*decimal comma"),
        (HEAD + "[roa]\nsteps = -1", "line 4: roa.steps must be a whole number"),
        (HEAD + '[roa]\nmethod = "best"', "must be 'complete', 'connected', 'unrolled' or 'enclosures'"),
        (HEAD + '[roa]\nsteps = "converge"', "bounded"),
        (HEAD + '[roa]\nseed = "nowhere.json"', "nowhere.json: there is no such file"),
        (HEAD + "steps = 1000000", "limit"),
        (HEAD + "[plant]\nA = [[1.0]]", "both A and B"),
        (HEAD + "[domain]\ncontrols = 1", "next state"),
        (HEAD + '[[backward]]\nname = "escapes"\nto = { lower = [0, 0] }', "its own sets"),
        (
            HEAD + '[[backward]]\nname = "unsafe"\nto = { lower = [0, 0] }\n[require]\nempty = ["unsave"]',
            "did you mean 'unsafe'",
        ),
        ('[network]\npath = "C:\\models\\net.npz"', "line 2: .*Windows path"),
        ("x = " + "[" * 5000, "nested"),
    ],
    ids=range(23),
)
def test_a_bad_study_is_refused_before_anything_is_stored(text, cause):
    save_network("study.npz", NETWORK)
    Path("study.toml").write_text(text)
    with pytest.raises(pm.InputError, match=cause):
        pm.run("study.toml", "store", out="out")
    assert sorted(file.name for file in Path().iterdir()) == ["study.npz", "study.toml"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_files_as_people_save_them(encoding):
    folder = Path("études 研究")
    (folder / "modèles").mkdir(parents=True)
    with (folder / "modèles" / "Réseau.NPZ").open("wb") as file:
        save_network(file, NETWORK)
    (folder / "départ.JSON").write_bytes(json.dumps({"lower": [0, 0], "upper": [1, 1]}, indent=2).encode(encoding))
    lines = [
        "",
        "[network]  # réseau",
        "\xa0 path = 'modèles\\Réseau.NPZ'",
        "steps = 1.0",
        "[domain]",
        "lower = [ -2, -2 ]",
    ]
    lines += ["upper = [2, 2.0]", "[[forward]]", 'name = "après"', 'from = "départ.JSON"']
    (folder / "Étude.TOML").write_bytes("\r\n\r\n".join(lines).encode(encoding))
    summary = pm.run(folder / "Étude.TOML", "store")
    clean = pm.run(
        write_study(NETWORK, '[[forward]]\nname = "après"\nfrom = { lower = [0.0, 0.0], upper = [1.0, 1.0] }'), "other"
    )
    assert (summary["study"], summary["atlas"], summary["sets"]) == ("Étude", clean["atlas"], clean["sets"])


def test_a_code_page_is_not_guessed():
    save_network("study.npz", NETWORK)
    Path("study.toml").write_bytes(f'# é\nname = "é"\n{HEAD}'.encode("cp1252"))
    with pytest.raises(pm.InputError, match="line 2 is not UTF-8"):
        Study("study.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('// the goal\n{"lower": [0, 0]}', "line 1: JSON allows no comments"),
        ('{"lower": [0, 0],\n}', "comma"),
        ('```json\n{"lower": [0, 0]}\n```', "Markdown fence"),
    ],
)
def test_what_is_not_json_is_named(text, cause):
    Path("goal.json").write_text(text)
    with pytest.raises(pm.InputError, match=cause):
        Study(write_study(NETWORK, '[[backward]]\nname = "a"\nto = "goal.json"'))


@pytest.mark.parametrize("name", ["study.toml", "goal.json", "goal.vnnlib"])
def test_damaged_text_loads_or_raises_our_error(name):
    write_study(random_network(0, 2, 2, 2), '[roa]\nsteps = 3\n[[backward]]\nname = "a"\nto = "goal.json"')
    Path("goal.json").write_text('{"polyhedra": [{"A": [[1, 0.5]], "b": [2], "lower": [0, 0]}]}')
    declared = "".join(f"(declare-const {variable} Real)\n" for variable in ("X_0", "X_1", "Y_0", "Y_1"))
    Path("goal.vnnlib").write_text(declared + "(assert (or (and (<= X_0 (/ 1 2))) (>= (* 2 Y_1) (- Y_0 1e3))))")
    original, random, refused = Path(name).read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        place = random.integers(len(original))
        Path(name).write_bytes(
            original[:place]
            + random.choice([b"", b"0", b"-", b"[", b'"', b")", b"\xff", b"e999", b" "])
            + original[place + random.choice([1, 3, 999]) :]
        )
        try:
            assert pm.verify("study.npz", name) if name.endswith("vnnlib") else Study("study.toml")
        except pm.InputError:
            refused += 1
    assert refused > 100


@pytest.mark.filterwarnings("error::polymarch.PolymarchWarning")
@pytest.mark.parametrize("name", ["balance", "pendulum", "swing-up", "upright", "vanderpol"])
def test_an_example_is_read_without_a_warning(name):
    assert Study(name).analyses
