"""The names under which records and their fields are stored.

This table is the only link between the files on users' disks and the classes of this package. A
class or a field may be renamed freely, as long as its entry here keeps the stored name. Changing a
stored name, or what it means, needs a new format version and a migration. An aim names its own
keys. ``docs/formats.md`` describes every key.
"""

from typing import NamedTuple

from gas._aims.design.finding import DesignFinding
from gas._answers.analysis_record import AnalysisRecord
from gas._answers.event import Event
from gas._answers.tail import Forecast, Tail
from gas._base.errors import Diagnostic
from gas._calibration.finding import Finding
from gas._fitting.ensemble.conformal import ConformalIntervals
from gas._fitting.ensemble.coordinates import Coordinates
from gas._fitting.ensemble.field import Field
from gas._fitting.ensemble.gaussian_process import Covariance, GaussianProcess
from gas._fitting.ensemble.members import Link, Member
from gas._fitting.ensemble.process_search import ProcessStart
from gas._fitting.ensemble.sparse import SparseChaos
from gas._fitting.ensemble.stack import Stack
from gas._fitting.ensemble.surrogate_member import RidgePolynomial
from gas._fitting.estimate import Estimate
from gas._fitting.held_out import HeldOut
from gas._fitting.polynomial.chaos import PolynomialChaos
from gas._fitting.polynomial.surrogate import SurrogateRecord
from gas._fitting.predictor import PredictorRecord
from gas._fitting.training import FitStart
from gas._inputs.inputs import Inputs
from gas._inputs.levels import Levels
from gas._inputs.marginals import Marginal
from gas._inputs.quantiles import QuantileTable
from gas._runs.runs import Runs
from gas._subspace.quotients import Quotients
from gas._subspace.subspace import SubspaceRecord, Survey


class StoredRecord(NamedTuple):
    """A class, and the field of that class which each stored key holds."""

    kind: type
    fields: dict[str, str]


def _record(kind: type, keys: str) -> StoredRecord:
    """Read a list of `keys`. Each is ``key=field``, or one word if the two names are the same."""
    pairs = (entry.split("=") for entry in keys.split())
    return StoredRecord(kind, {pair[0]: pair[-1] for pair in pairs})


RECORDS = {
    "Analysis": _record(
        AnalysisRecord,
        "subspace surrogate mean evaluations errors_by_dim runs diagnostics "
        "predictor dim_was_chosen rng aims tails",
    ),
    "Runs": _record(Runs, "x y names outputs roles=role_numbers weights bases words"),
    "Finding": _record(Finding, "scores best noises correlations slopes doubts"),
    "Design": _record(
        DesignFinding, "x failed tail counted chances exact_risk risks is_wall prices"
    ),
    "FitStart": _record(FitStart, "basis exponents errors process unexplained searched"),
    "ProcessStart": _record(ProcessStart, "coordinates transform covariance"),
    "Diagnostic": _record(Diagnostic, "code message example=_example subject=_subject"),
    "Subspace": _record(
        SubspaceRecord,
        "eigenvectors=frame gammas dim method evaluations inputs survey later_columns",
    ),
    "Survey": _record(Survey, "eigenvalues eigenvectors design quotients outputs missed"),
    "Quotients": _record(Quotients, "f0 scales sums counts matrix blocks"),
    "Surrogate": _record(
        SurrogateRecord,
        "pce subspace mean variance unexplained evaluations shown_w shown_y trust_radius",
    ),
    "PolynomialChaos": _record(PolynomialChaos, "coefficients exponents loo_error family bounds"),
    "Estimate": _record(Estimate, "value standard_error replicates evaluations"),
    "Inputs": _record(Inputs, "names marginals space correlation groups declared"),
    "Marginal": _record(Marginal, "family shapes loc scale low high stored levels"),
    "QuantileTable": _record(QuantileTable, "child pieces error"),
    "Predictor": _record(
        PredictorRecord,
        "unexplained reduced=subspace stacks=ensembles held_out noisy between_levels other_z "
        "design",
    ),
    "Stack": _record(Stack, "outputs members weights limits calibration=intervals"),
    "Calibration": _record(ConformalIntervals, "guide=process origins floors powers scores"),
    "Member": _record(Member, "coordinates function link"),
    "Coordinates": _record(Coordinates, "columns forms floors directions centre scale extent"),
    "Link": _record(Link, "sign level scale limits logistic"),
    "Process": _record(GaussianProcess, "covariance features weights"),
    "Covariance": _record(
        Covariance,
        "smoothness=family scales=inverse_lengths warps directions nugget ridge_variance",
    ),
    "SparseChaos": _record(
        SparseChaos, "halves=half_widths exponents coefficients ends=trust_range"
    ),
    "Ridge": _record(RidgePolynomial, "pce trust_radius"),
    "HeldOut": _record(
        HeldOut,
        "outputs y predicted weights z relatives=runs_per_group has_law=has_distribution seed "
        "is_sample",
    ),
    "Event": _record(Event, "above below complement"),
    "Forecast": _record(
        Forecast, "event value error low high margins curve drivers typical expected doubts weights"
    ),
    "Tail": _record(Tail, "aim forecast value error rounds reached with_failures"),
    "Levels": _record(Levels, "values shares integers words"),
    "Field": _record(
        Field, "outputs parts=stacks level loadings signs limits calibration=intervals"
    ),
}
STORED_NAMES = {record.kind: name for name, record in RECORDS.items()}
