import pytest

from server.commands.restore import read_model
from server.config.fields import parse, seconds
from server.config.load import load
from server.config.schema import Config
from server.errors import Invalid
from tests.commands import ROOT, toml
from tests.rig import loop_table, merged, node

LOOP = loop_table("opc.tcp://127.0.0.1:4840")


@pytest.mark.parametrize(
    ("text", "expected"), [("10 s", 10), ("1.5h", 5400), ("250 ms", 0.25), ("2 Min", 120), ("3 days", 259200), ("7", 7)]
)
def test_durations(text, expected):
    assert seconds(text) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampletime": 1}, "sampletime: no such key; did you mean 'sample_time'?"),
        ({"cv": {"y0": {"tau_R": 1}}}, "cv.y0.tau_R: no such key; did you mean 'tau_r'?"),
        ({"mv": {"u0": {"max": -250}}}, "mv.u0: max (-250) is below min (-4.1)"),
        ({"mv": {"u0": {"min": None}}}, "mv.u0.min: is required"),
        ({"mv": {"u0": {"max": float("inf")}}}, "mv.u0.max: must be a finite number"),
        ({"mv": {"u0": {"max": "7"}}}, "mv.u0.max: must be a valid number"),
        ({"mv": {"u0": {"max_move": 0}}}, "mv.u0.max_move: must be greater than 0"),
        ({"mv": {"u0": {"target": 9}}}, "mv.u0.target: 9 is outside min and max"),
        ({"mv": {"u0": {"node": "Jacket.SP"}}}, "mv.u0.node: 'Jacket.SP' is not a node id"),
        ({"mv": {"u0": {"node": node("y0")}}}, "cv.y0.node: is the node that mv.u0.node writes"),
        ({"cv": {"y0": {"tau_r": "5 m"}}}, "cv.y0.tau_r: '5 m' is not a duration"),
        ({"cv": {"y0": {"tau_r": "-5 s"}}}, "cv.y0.tau_r: must be greater than or equal to 0"),
        ({"cv": {"y0": {"tau_r": True}}}, "cv.y0.tau_r: must be a valid number"),
        ({"cv": {"y0": {"setpoint": 7}}}, "cv.y0.setpoint: 7 is above max (6)"),
        ({"cv": {"y0": {"setpoint": "none", "min": None, "max": None}}}, 'cv.y0.setpoint: "none" needs a min or a max'),
        ({"cv": {"y0": {"valid": [3, 1]}}}, "cv.y0.valid: give the low end and then the high end"),
        ({"dv": {"=cmd": {"node": node("x")}}}, "dv.=cmd: a name that starts with = would be a formula"),
        ({"dv": {"time": {"node": node("x")}}}, "dv.time: 'time' is a column of the history"),
        ({"sample_time": 0}, "sample_time: must be greater than or equal to 0.01"),
        ({"horizon": 5, "moves": 6}, "moves: 6 is more than the horizon of 5"),
        ({"controller": "3dog"}, "controller: no such controller; did you mean '3dof'?"),
        ({"endpoint": "http://plc"}, "endpoint: must look like opc.tcp://HOST:4840"),
        ({"endpoint": "opc.tcp://me:secret@plc"}, "endpoint: must hold no user name or password"),
        ({"cv": 3}, "cv: must be a table"),
    ],
)
def test_a_wrong_key_is_named_with_the_reason(change, message):
    with pytest.raises(Invalid) as refusal:
        parse(Config, {"loops": {"tank": merged(LOOP, change)}})
    assert str(refusal.value).startswith(f"loops.tank.{message}")


def test_two_loops_may_not_write_one_node():
    with pytest.raises(Invalid, match=r"loops\.b\.mv\.u0\.node: is the node that loops\.a\.mv\.u0\.node writes"):
        parse(Config, {"loops": {"a": LOOP, "b": LOOP}})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_loads_with_paths_relative_to_it(tmp_path, encoding):
    (tmp_path / "plant.toml").write_text(toml({"loops": {"tank": LOOP}}), encoding, newline="\r\n")
    site = load(tmp_path / "plant.toml")
    assert site.config.loops["tank"].cv["y0"].tau_r == 40
    assert site.database.database == str(tmp_path / "modmpc.db")


def test_a_code_page_is_not_guessed_because_a_garbled_node_id_could_name_another_tag(tmp_path):
    (tmp_path / "plant.toml").write_text("# Kühler", "cp1252")
    with pytest.raises(Invalid, match="save it as UTF-8"):
        load(tmp_path / "plant.toml")


def test_bad_toml_gives_its_line(tmp_path):
    (tmp_path / "plant.toml").write_text("[server]\nport = = 1\n")
    with pytest.raises(Invalid, match=r"plant\.toml is not valid TOML: .*line 2"):
        load(tmp_path / "plant.toml")


EXAMPLES = [path for path in sorted((ROOT / "examples").rglob("*.toml")) if "[loops." in path.read_text("utf-8")]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_load_with_their_models(path):
    ((name, loop),) = load(path).config.loops.items()
    assert (read_model(name, loop, path.parent) is None) == (loop.model is None)
