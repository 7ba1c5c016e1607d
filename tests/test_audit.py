"""A slice of the audit in benchmarks/, and proof that the audit can fail."""

from dataclasses import replace

import pytest

from benchmarks.audit import checks, reports
from benchmarks.audit.problems import random_problem

# Quick problems with uneven noise, each of which a part of the method has to allow for.
SEEDS = (32, 34, 171, 214, 286, 332, 418)


def checks_of(problem):
    """All but the reports, whose references are slow and which have their own tests."""
    return [name for name in checks.quantities(problem) if name not in reports.CHECKS]


@pytest.mark.parametrize("seed", [418, 100_003, 100_010])
def test_no_silent_miss_on_a_line(seed):
    findings = list(checks.audit(problem := random_problem(seed), checks_of(problem)))
    assert findings[0].route == "line"
    assert [f for f in findings if f.verdict in checks.FAULTS] == []


@pytest.mark.parametrize("seed", SEEDS)
def test_no_silent_miss(seed, off_the_line):
    findings = list(checks.audit(problem := random_problem(seed), checks_of(problem)))
    assert len(findings) > 5
    assert [f for f in findings if f.verdict in checks.FAULTS] == []


@pytest.mark.parametrize(
    ("seed", "wanted"),
    [
        pytest.param(511, ["std", "bulk std"], id="covariates, weights"),
        pytest.param(586, ["std", "bulk std"], id="covariates, precise rows"),
        pytest.param(546, ["bulk std"], id="a season, precise rows"),
        pytest.param(558, ["bulk std"], id="a sum over columns"),
        pytest.param(551, ["bulk std"], id="a product, gaps"),
        pytest.param(366, ["bulk std"], id="solves beside a few precise rows"),
        pytest.param(154, ["theta errors"], id="information, a few precise rows"),
        pytest.param(160, ["theta errors"], id="information along a flat ridge"),
        pytest.param(608, [], id="Gaussians wide on one axis, minute on the other"),
        pytest.param(704, [], id="a line times a season, outside"),
    ],
)
def test_structured_kernels(seed, wanted, off_the_line):
    findings = checks.audit(random_problem(seed), ["mean", *wanted])
    assert [f.verdict for f in findings] == ["right"] * (1 + len(wanted))


def test_the_audit_notices_a_wrong_model(monkeypatch):
    problem, reference = random_problem(32), checks.Reference
    other = replace(problem, alpha=4 * problem.alpha)
    monkeypatch.setattr(checks, "Reference", lambda _: reference(other))
    wanted = "std", "covariance", "likelihood", "averages", "leave one out"
    _, *findings = checks.audit(problem, ["mean", *wanted])
    assert {f.verdict for f in findings} == {"silent miss"}
