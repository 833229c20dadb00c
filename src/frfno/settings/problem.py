"""What is learned: the equation, its data and labels, and the grids."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from frfno import equations
from frfno.files.regions import equation
from frfno.settings.base import (
    Count,
    Nodes,
    NotNegative,
    Orders,
    Positive,
    Rows,
    Section,
    Share,
    Span,
    TimeOrders,
    Whole,
)
from frfno.solver.requests import MAX_STEPS, TOL


class Named(Section):
    """A registered name with parameters, which the named class checks."""

    model_config = ConfigDict(extra="allow")
    name: str

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class EquationSettings(Named):
    def build(self) -> equations.Equation:
        return equation(self.name, **self.parameters)


FamilyName = Literal["published", "wide"]


class WideSettings(Section):
    alpha: TimeOrders = Field(default=[0.5, 1.0])
    """The wide family's range of α."""
    s: Orders = Field(default=[0.35, 1.0])
    """Its range of s."""
    z: Span = Field(default=[0.05, 10.0])
    """Its range of the diffusion number z."""
    c: Span = Field(default=[0.03, 1.5])
    """Its range of the nonlinear term's group over 1 + z."""
    growth: Span = Field(default=[0.03, 1.5])
    """Its range of the group of a linear term, such as t^α ρ."""
    peak: Span | None = None
    """Its range of the largest value of u₀, in place of `c`."""
    positive: bool = False
    """Keep its u₀ at or above zero."""
    published: Share = 0.25
    """The share of the training and validation sets that is drawn from the published family."""


class KeySettings(Section):
    u0: str | list[str] = "u0"
    """The file's name for the input, or a list of its components. Without it, u's first time."""
    u: str | list[str] = "u"
    """Likewise for the result, or for trajectories."""
    nu: str = "nu"
    """The name of ν."""
    alpha: str = "alpha"
    """The name of α."""
    s: str = "s"
    """The name of s."""
    extra: Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)] = (
        Field(default=[])
    )
    """Further input fields, which become channels."""


class DataSettings(Section):
    initial: dict[str, Any] | None
    """The random field for u₀: its `kind` and parameters."""
    coefficient: dict[str, Any] | None
    """The random field for ν."""
    reference_nodes: Nodes
    """The grid on which a field is normalised, so that it is one function on all."""
    per_grid_scaling: bool
    """With paper labels, normalise on each grid instead, as published for Burgers."""
    alpha: TimeOrders
    """The trained range of α, as `[low,high]`; one number serves a file that holds none."""
    s: Orders
    """The trained range of s."""
    order_grid: Count
    """Paper labels: points per order."""
    fields: Count
    """Paper labels: fields per pair of orders."""
    samples: Count
    """Accurate labels: the number of draws."""
    snapshots: Count
    """Stored times. Above 1, the model is conditioned on time."""
    batch_size: Count
    """The global batch. It grows to one sample for each rank."""
    augment: bool
    """Transform each batch by the equation's symmetries."""
    validation_samples: Count
    """The size of the validation set."""
    test_samples: Count
    """The size of the test set."""
    test_on_order_grid: bool
    """Test at the pairs of the order grid, not at uniform draws."""
    test_alpha: TimeOrders | None
    """Another range of α for the test set."""
    test_s: Orders | None
    """Another range of s for the test set."""
    file: str | list[str] | None
    """Your own data, in place of solved labels: a file, a list of them, or a pattern."""
    test_file: str | list[str] | None = None
    """The test set of that data, on any grid."""
    keys: KeySettings = Field(default_factory=KeySettings)
    axes: str | list[str] | None = None
    """What each axis of the result is, as in `batch,x,y,t`."""
    time: Positive | None = None
    """Of trajectories, take pairs at this time, or at this step if the file has no times."""
    nu: NotNegative | None = None
    """ν for all samples, if the file holds none."""
    resample: bool | None = None
    """Interpolate data that is not on our nodes; `false` takes it for being on them."""
    holdout: Share
    """The share of those pairs that is held out, half for validation and half for the test."""
    family: FamilyName = "published"
    """`published` for the fields above, or `wide` for many kinds and scales."""
    test_family: FamilyName | None = None
    """Another family for the test set."""
    wide: WideSettings = Field(default_factory=WideSettings)


class LabelSettings(Section):
    kind: Literal["paper", "accurate"]
    """The scheme; set by the group `labels`."""
    steps: Rows
    """Paper labels: `[nodes, steps]` rows. An unstable sample gets more."""
    nodes: Nodes | None
    """Accurate labels: the least grid on which training labels are solved."""
    truth_nodes: Nodes | None
    """Accurate labels: the same for the test set."""
    shock_s: NotNegative
    """Accurate labels: training samples with s below this are solved twice as finely."""
    checks: Whole
    """Accurate labels: how many to solve twice as finely, to estimate their own error."""
    tol: Annotated[float, Field(ge=2e-7, lt=1)] = TOL
    """Accurate labels: the solver's tolerance."""
    max_steps: Annotated[int, Field(strict=True, ge=4)] = MAX_STEPS
    """Accurate labels: the steps within which it must be met."""


class ResolutionSettings(Section):
    train: Nodes
    """Nodes per axis in training."""
    evaluate: Annotated[list[Nodes], Field(min_length=1)]
    """The grids on which the model is scored."""
    mix: Rows | None
    """`[nodes, batch size]` rows that the steps cycle through, in place of `resolution.train`."""


class EvaluationSettings(Section):
    split: Literal["test", "validation", "fresh"]
    """`test`, `validation`, or `fresh` for further draws like the test set's."""
    rollout: Whole
    """Also apply the model n times, and score it at n·T."""
    grids: Count | None
    """Keep only the first so many evaluation grids."""
    nodes: Annotated[int, Field(strict=True, ge=8)] | None
    """Run the network on this grid, and interpolate."""
