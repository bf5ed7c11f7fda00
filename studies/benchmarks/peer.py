"""do-mpc, as the yardstick for speed. It is given the true equations and the true states."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from controllers.controller import Decision, Sample
from controllers.tuning import Tuning
from plant_sim.process import Process
from studies.results import StudyError

Rates = Callable[[Any, Any, Any], list[Any]]  # from the state, the drivers and an exp that takes symbols


class DoMpc:
    """The same horizon, limits and filtered reference, with do-mpc's default collocation and IPOPT.

    The costs are in engineering units: on squared errors and moves, and on a violation of the output limits.
    It has no control horizon, and moves at every step.
    """

    def __init__(
        self, rates: Rates, process: Process, tuning: Tuning, move_costs: Sequence[float], limit_cost: float = 0.0
    ) -> None:
        with warnings.catch_warnings(action="ignore"):  # about do-mpc's own optional parts
            try:
                import casadi
                import do_mpc
            except ImportError:
                raise StudyError(
                    "the comparison with do-mpc needs the bench extra: pip install do-mpc psutil"
                ) from None
        warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about how do-mpc calls it
        self.tuning = tuning
        model = do_mpc.model.Model("continuous")
        states = [model.set_variable("_x", name) for name in tuning.cv]
        inputs = [model.set_variable("_u", name) for name in tuning.mv]
        wanted = [model.set_variable("_tvp", f"{name}_r") for name in tuning.cv]
        measured = [model.set_variable("_tvp", name) for name in tuning.dv]
        drivers = [*inputs, *measured, *(variable.nominal for variable in process.unmeasured)]
        for name, rate in zip(tuning.cv, rates(states, drivers, casadi.exp), strict=True):
            model.set_rhs(name, rate * tuning.sample_time)
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.store_lagr_multiplier = (tuning.horizon, 1.0, False)
        mpc.settings.supress_ipopt_output()
        error = sum((cv.weight * (x - r)) ** 2 for cv, x, r in zip(tuning.cv.values(), states, wanted, strict=True))
        mpc.set_objective(mterm=error, lterm=error)
        mpc.set_rterm(**dict(zip(tuning.mv, move_costs, strict=True)))
        for name, mv in tuning.mv.items():
            mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = mv.min, mv.max
        for (name, cv), x in zip(tuning.cv.items(), states, strict=True):
            for side, sign, limit in (("min", -1, cv.min), ("max", 1, cv.max)):
                if np.isfinite(limit) and cv.weight:
                    mpc.set_nl_cons(f"{name}_{side}", sign * x, sign * limit, True, penalty_term_cons=limit_cost)
        self._ahead: Any = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self._ahead)
        mpc.setup()
        mpc.x0, mpc.u0 = np.array(process.state), process.nominal[: len(inputs)]
        mpc.set_initial_guess()
        self._reference = np.array(process.state)
        poles = np.exp([-tuning.sample_time / (cv.tau_r or 1e-9) for cv in tuning.cv.values()])
        self._decay = poles ** np.arange((tuning.horizon or 0) + 1)[:, None]
        self._matrix = casadi.DM

    def step(self, sample: Sample) -> Decision:
        setpoints = np.where(np.isnan(sample.setpoints[0]), sample.cv, sample.setpoints[0])
        reference = setpoints + (self._reference - setpoints) * self._decay
        self._reference = reference[1]
        self._ahead.master = self._matrix(np.hstack([reference, np.tile(sample.dv, (len(reference), 1))]).ravel())
        move = self._mpc.make_step(sample.cv).ravel()
        return Decision(move, move[None], reference[1:], reference[0])

    def retune(self, tuning: Tuning) -> None:
        raise NotImplementedError("a benchmark runs with one tuning")
