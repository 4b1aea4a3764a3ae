"""Files of format version 1, which every later version must open. Never write them anew."""

import json
from pathlib import Path

import pytest
import report_problems as problems

import qcjax as qc
from qcjax.report import to_csv, to_latex

SAVED = Path(__file__).with_name("saved")


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("posterior", "product", "-1.11(36)"),
        ("refits", problems.ALPHA, "-0.0811(43)"),
        ("average", problems.ALPHA, "-0.0811(43)"),
    ],
)
def test_it_prints_and_exports(name, parameter, value):
    result = qc.load(SAVED / f"v1_{name}.npz")
    assert str(result[parameter]) == value
    assert value in str(result) and value in result._repr_html_()
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["ok"] == result.ok
    assert len(to_csv(result).splitlines()) == len(to_latex(result).splitlines()) - 5 > 2
    assert result.provenance["versions"]["qcjax"] == "0.1.0"


def test_the_posterior_is_whole():
    posterior = qc.load(SAVED / "v1_posterior.npz")
    assert posterior.draws.shape == (120, 3)
    assert posterior.draws[-1].tolist() == [-0.2707677756626296, 3.36940657800655, 0.20006806178643]
    assert (round(posterior.fit.chi2, 2), posterior.fit.dof) == (1.11, 4)
    assert str(posterior.data.observations[-1]) == "coarse36 (0,0,1) A1 level 1"
    record = posterior.provenance
    assert record["seed"] == 11 and 'dispersion = "LatticeBoson"' in record["config"]["text"]
    assert record["sources"][0]["sha256"].startswith("a42e5f0d121cd57f")
    assert len(qc.plot.traces(posterior)) == 3


def test_the_refits_take_their_model_again():
    refits = qc.load(SAVED / "v1_refits.npz", problems.MODEL)
    assert refits.data.samples[0].values.shape == (120, 15)
    again = qc.fit(problems.MODEL, refits.data)
    assert again.chi2 == pytest.approx(refits.fit.chi2)
    assert refits.band(lambda p: p[problems.ALPHA]).error == pytest.approx(refits.errors[1])
