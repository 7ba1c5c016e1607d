"""A slice of the audit in benchmarks/, and proof that the audit can fail."""

from dataclasses import replace

import pytest

from benchmarks.audit import checks
from benchmarks.audit.problems import random_problem

# Quick problems with uneven noise, each of which a part of the method has to allow for.
SEEDS = (32, 34, 88, 171, 214, 286, 332, 418)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_silent_miss(seed):
    findings = list(checks.audit(problem := random_problem(seed)))
    assert len(findings) == len(checks.quantities(problem))
    assert [f for f in findings if f.verdict in checks.FAULTS] == []


# Covariates or a season beside precise rows, and gaps under a product over columns.
@pytest.mark.parametrize("seed", (511, 586, 566, 551))
def test_stds_of_structured_kernels(seed):
    wanted = "mean", "bulk std"
    findings = list(checks.audit(random_problem(seed), wanted))
    assert [(f.quantity, f.verdict) for f in findings] == [(q, "right") for q in wanted]


def test_a_product_with_gaussians_wide_on_one_axis_and_minute_on_the_other():
    (finding,) = checks.audit(random_problem(608), ["mean"])
    assert finding.verdict == "right"


def test_the_audit_notices_a_wrong_model(monkeypatch):
    problem, reference = random_problem(32), checks.Reference
    other = replace(problem, alpha=4 * problem.alpha)
    monkeypatch.setattr(checks, "Reference", lambda _: reference(other))
    verdicts = {f.quantity: f.verdict for f in checks.audit(problem)}
    assert {verdicts[name] for name in ("std", "covariance", "likelihood")} == {
        "silent miss"
    }
