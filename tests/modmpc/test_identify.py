import json

import numpy as np
import pytest

from identification import modelfile
from tests.linear import lags, recording, stepwise

PLANT = lags([[2.0]], [0.8], dead_time=1)
NAMES = "--inputs", "u0", "--outputs", "y0"


def write(path, values, every=2):
    np.savetxt(
        path, np.column_stack([every * np.arange(len(values)), values]), delimiter=",", header="time,y0,u0", comments=""
    )


def test_json_scores_a_free_run_of_the_validation_file_which_plays_no_part_in_the_model(commands, tmp_path):
    write(tmp_path / "train.csv", recording(PLANT, 300, noise=0.05).values)
    fresh = recording(lags([[2.4]], [0.8], dead_time=1), 200, noise=0.05, seed=1).values
    write(tmp_path / "fresh.csv", fresh)
    result = commands.run(
        "identify", "train.csv", *NAMES, "--validate", "fresh.csv", "--warmup", 30, "--out", "a.json", "--json"
    )
    plain = commands.run("identify", "train.csv", *NAMES, "--out", "b.json", "--report", "b.html")
    assert "Free run on the estimation data" in (tmp_path / "b.html").read_text()
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()
    assert "held-back blocks" in plain.stdout

    model, _ = modelfile.loads((tmp_path / "a.json").read_text())
    error = (stepwise(model, fresh, 30) - fresh)[30:, 0]
    summary = json.loads(result.stdout)
    assert (summary["method"], model.signals.sample_time) == ("arx", 2)
    assert summary["rmse"] == {"y0": pytest.approx(np.sqrt(np.mean(error**2)))}
    assert summary["fit"] == {"y0": pytest.approx(100 * (1 - np.sqrt(np.mean(error**2)) / fresh[30:, 0].std()))}


def test_the_cascaded_tanks_benchmark(commands, recordings):
    files = recordings / "tanks_train.csv", "--validate", recordings / "tanks_test.csv"
    result = commands.run("identify", *files, "--inputs", "pump", "--outputs", "level", "--warmup", 50, "--json")
    assert json.loads(result.stdout)["rmse"]["level"] <= 0.50


@pytest.mark.parametrize(
    ("spoil", "arguments", "message"),
    [
        (lambda v: v, ("--disturbances", "feed"), "has no column 'feed'"),
        (lambda v: v * [1, 0], (), "u0 is constant"),
        (lambda v: v[:10], (), "too few rows: 10"),
        (
            lambda v: np.where(np.arange(len(v))[:, None] == 7, np.nan, v),
            (),
            "line 9, column y0: 'nan' is not a finite",
        ),
        (lambda v: v, ("--validate", "absent.csv"), "cannot read absent.csv"),
        (lambda v: v, ("--validate", "data.csv", "--warmup", 500), "too few to score after a warm-up of 500"),
        (lambda v: v, ("--out", "data.csv"), "holds the data"),
        (lambda v: v, ("--dead-time", "pump=3"), "dead_time.pump: no such input"),
        (lambda v: v, ("--sample-time", "fast"), "'fast' is not a duration"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_the_old_model(commands, tmp_path, spoil, arguments, message):
    write(tmp_path / "data.csv", spoil(recording(PLANT, 100).values))
    (tmp_path / "model.json").write_text("old")
    result = commands.run("identify", "data.csv", *NAMES, "--out", "model.json", "--json", *arguments)
    assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (1, "", 1)
    assert message in result.stderr
    assert (tmp_path / "model.json").read_text() == "old"
