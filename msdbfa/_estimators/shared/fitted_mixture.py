"""What a fitted mixture holds: its public arrays, and the state that is stored."""

from inspect import signature
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._core.optimise.guard import min_df
from msdbfa._estimators.shared.methods import MixtureMethods
from msdbfa._fit import bounds
from msdbfa._fit.diagnostics import shapes_at_bounds
from msdbfa._fit.report import FitReport
from msdbfa._io import state as states
from msdbfa._io.archive import Tree
from msdbfa._io.json_parameters import decode, public_class
from msdbfa._io.stored import groups_state, restored_groups
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import of_used_columns
from msdbfa._report.mixture_summary import MixtureFacts
from msdbfa._typing import Floats

_SCALARS = {
    "log_likelihood_": float,
    "n_parameters_": int,
    "n_iter_": int,
    "converged_": bool,
    "n_samples_seen_": float,
}


class FittedMixture(MixtureMethods):
    """It turns the fitted attributes into a predictor, a summary or a stored state, and back."""

    # The fitted arrays that hold the model, each with its name in ``Parameters`` if it has one.
    _arrays: ClassVar[dict[str, str | None]]
    _law_parameter: ClassVar[str | None] = None  # the parameter that chooses among several laws

    n_threads: int | None
    history_: Floats
    _totals: Floats

    def _model(self, n_features: int) -> Model:
        """Check the parameters that describe the model, and return it."""
        raise NotImplementedError

    def _restored_model(self, template: Any, state: Tree) -> Model:
        return template._model(self.n_features_in_)

    @property
    def _name(self) -> str:
        """The class, with any choice of law that is not its default."""
        name = type(self).__name__
        if self._law_parameter is None:
            return name
        law = getattr(self, self._law_parameter)
        is_default = law == signature(public_class(self)).parameters[self._law_parameter].default
        return name if is_default else f"{name} {law}"

    def _threads(self) -> int | None:
        if self.n_threads is None:
            return None
        return _options.check_integer("n_threads", self.n_threads, 1)

    def _fit_attributes(self) -> tuple[str, ...]:
        private = (
            "_fitted_model",
            "_fitted_with",
            "_columns",
            "_noise_floor",
            "_totals",
            "_thresholds",
            "_levels",
        )
        public = ("history_", "labels_", "fit_report_", "classes_", *_SCALARS, *self._arrays)
        return (*private, *public, *super()._fit_attributes())

    def _check_usable(self) -> None:
        self._predictor()

    def _stored_arrays(self) -> list[str]:
        """Return the names of the arrays. Some are absent where the law has no use for them."""
        dimensions = self._dimensions()
        absent = {"df_": not dimensions.s, "skewness_": not dimensions.r}
        return [name for name in (*self._arrays, "history_") if not absent.get(name)]

    def _fit_state(self) -> Tree:
        return {
            "model": self._fitted_with,  # set_params may have changed the estimator since
            **states.header_state(self._header),
            **states.columns_state(self._columns),
            **groups_state(self.labels_),
            **{name: kind(getattr(self, name)) for name, kind in _SCALARS.items()},
            **{name: np.asarray(getattr(self, name), float) for name in self._stored_arrays()},
            "totals": self._totals,
            "noise_floor": self._noise_floor,
            "thresholds": self._thresholds,
            "level_probabilities": self._levels,
            "classes": list(getattr(self, "classes_", [])),
            "fit_report_": self.fit_report_._as_plain(),
        }

    def _restore(self, state: Tree) -> None:
        cls, self._columns = public_class(self), states.restored_columns(state)
        self._set_header(states.restored_header(state, len(self._columns.used)))
        self._fitted_with = {
            k: v for k, v in state["model"].items() if k in signature(cls).parameters
        }
        template = cls(**decode({"dict": self._fitted_with}, {}))
        self._fitted_model = self._restored_model(template, state).of_columns(self._columns)
        G, kinds = self._fitted_model.n_components, self._fitted_model.kinds
        # Files have these two from format version 3 on.
        self._thresholds = np.reshape(state.get("thresholds", []), kinds.n_thresholds).astype(float)
        self._levels = np.reshape(state.get("level_probabilities", []), (G, kinds.n_levels)).astype(
            float
        )
        if not (self._levels > 0).all():
            raise ValueError("a level has no probability")
        self._noise_floor = state["noise_floor"].astype(float).reshape(self._columns.used.sum())
        for name in self._stored_arrays():
            setattr(self, name, np.asarray(state[name]).astype(np.float64, casting="safe"))
        for name, kind in _SCALARS.items():
            setattr(self, name, kind(state[name]))
        self.labels_, self._totals = (
            restored_groups(state),
            state["totals"].astype(float).reshape(3),
        )
        if state["classes"]:
            self.classes_ = np.array(state["classes"], dtype=object)
        report = state["fit_report_"]
        self.fit_report_ = FitReport._from_plain(report) if report else self._report_from_arrays()

    def _report_from_arrays(self) -> FitReport:
        """Return what can still be told of a fit that was stored without a report."""
        model, shapes = self._fitted_model, self._collect().shapes
        sizes, p = self._collect().weights * self._totals[1], int(self._columns.used.sum())
        needed = np.minimum(
            min_df(sizes, p, bounds.flats(model, p)),
            shapes.min(initial=np.inf, axis=1),
        )
        reached = shapes_at_bounds(model, shapes, bounds.shape_bounds(model, p, needed))
        return FitReport(self.n_iter_, "unknown", bounds=tuple(reached))

    def _dimensions(self) -> Dimensions:
        """Return the dimensions of the fitted arrays."""
        return self._fitted_model.dimensions(len(self._columns.used))

    def _views(self, user: Parameters) -> dict[str, Floats]:
        """Return views of the parameters, under their public names and in their public shapes."""
        views = {name: getattr(user, field) for name, field in self._arrays.items() if field}
        if "df_" in views:
            views["df_"] = views["df_"][:, 0]
        if "skewness_" in views and not hasattr(self, "n_skew"):
            views["skewness_"] = views["skewness_"][..., 0]
        return views

    def _publish(self, user: Parameters) -> None:
        """Set the arrays that hold the model."""
        for name, view in self._views(user).items():
            setattr(self, name, view.copy())

    def _collect(self) -> Parameters:
        """Return the model that the public arrays now hold; users may have replaced them."""
        user = Parameters.zeros(self._dimensions())
        user.thresholds[:], user.levels[:] = self._thresholds, self._levels
        for name, view in self._views(user).items():
            view[...] = self._checked_array(name, view.shape)
        return user

    def _checked_array(self, name: str, shape: tuple[int, ...]) -> Floats:
        array = np.asarray(getattr(self, name), dtype=np.float64)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
        if not (np.isfinite(array) | ((array > 0) & (name == "df_"))).all():
            raise ValueError(f"{name} must be finite.")
        used = array[:, self._columns.used] if name == "noise_variance_" else array
        if name.endswith(("weights_", "df_", "noise_variance_")) and not (used > 0).all():
            raise ValueError(f"{name} must be positive.")
        return array

    def _facts(self) -> MixtureFacts:
        check_is_fitted(self)
        parameters = self._collect()
        return MixtureFacts(
            name=self._name,
            model=self._fitted_model,
            parameters=parameters,
            means=self.means_.reshape(parameters.loc.shape),
            level_probabilities=self._level_probabilities(),
            header=self._header,
            columns=self._columns,
            classes=list(getattr(self, "classes_", [])),
            totals=self._totals,
            n_seen=self.n_samples_seen_,
            n_parameters=self.n_parameters_,
            n_iter=self.n_iter_,
            converged=self.converged_,
            report=self.fit_report_,
        )

    def _predictor(self) -> Predictor:
        check_is_fitted(self)
        columns = self._columns
        parameters = of_used_columns(self._collect(), columns)
        return Predictor(self._fitted_model.law, parameters, columns, self._threads())
