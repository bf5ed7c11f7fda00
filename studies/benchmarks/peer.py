"""do-mpc and GEKKO, as the yardsticks for speed. They are given the true equations and the true states."""

import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from controllers.controller import Decision, Sample
from controllers.tuning import Tuning
from identification.dataset import Array
from plant_sim.process import Process
from studies.benchmarks.processes import peer

Rates = Callable[[Any, Any, Any], list[Any]]  # from the state, the drivers and an exp that takes symbols


class _Peer:
    def __init__(self, process: Process, tuning: Tuning) -> None:
        self.tuning, self._reference = tuning, np.array(process.state)
        poles = np.exp([-tuning.sample_time / (cv.tau_r or 1e-9) for cv in tuning.cv.values()])
        self._decay = poles ** np.arange((tuning.horizon or 0) + 1)[:, None]

    def retune(self, tuning: Tuning) -> None:
        raise NotImplementedError("a benchmark runs with one tuning")

    def _filtered(self, sample: Sample) -> Array:
        """The reference (horizon + 1, cv), from now on."""
        setpoints = np.where(np.isnan(sample.setpoints[0]), sample.cv, sample.setpoints[0])
        reference = setpoints + (self._reference - setpoints) * self._decay
        self._reference = reference[1]
        return reference


class DoMpc(_Peer):
    """The same horizon, limits and filtered reference, with do-mpc's default collocation and IPOPT.

    The costs are in engineering units: on squared errors and moves, and on a violation of the output limits.
    It has no control horizon, and moves at every step.
    """

    def __init__(
        self, rates: Rates, process: Process, tuning: Tuning, move_costs: Sequence[float], limit_cost: float = 0.0
    ) -> None:
        casadi, do_mpc = peer("casadi", "do-mpc"), peer("do_mpc", "do-mpc")
        warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about how do-mpc calls it
        super().__init__(process, tuning)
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
        self._matrix = casadi.DM

    def step(self, sample: Sample) -> Decision:
        reference = self._filtered(sample)
        self._ahead.master = self._matrix(np.hstack([reference, np.tile(sample.dv, (len(reference), 1))]).ravel())
        move = self._mpc.make_step(sample.cv).ravel()
        return Decision(move, move[None], reference[1:], reference[0])


class Gekko(_Peer):
    """The same problem without output limits, by collocation and its local solver. It starts a program in each step."""

    def __init__(self, rates: Rates, process: Process, tuning: Tuning, move_costs: Sequence[float]) -> None:
        super().__init__(process, tuning)
        self._model = model = peer("gekko", "gekko").GEKKO(remote=False)
        weakref.finalize(self, model.cleanup)
        model.time = np.arange(len(self._decay), dtype=float)
        self._states = [model.Var(value) for value in process.state]
        self._wanted, self._measured = ([model.Param(0.0) for _ in group] for group in (tuning.cv, tuning.dv))
        self._inputs = []
        for mv, start, cost in zip(tuning.mv.values(), process.nominal, move_costs, strict=False):
            self._inputs.append(
                moved := model.MV(start, *(end if np.isfinite(end) else None for end in (mv.min, mv.max)))
            )
            moved.STATUS, moved.DCOST = 1, cost
        drivers = [*self._inputs, *self._measured, *(variable.nominal for variable in process.unmeasured)]
        for state, rate in zip(self._states, rates(self._states, drivers, model.exp), strict=True):
            model.Equation(state.dt() == rate * tuning.sample_time)
        for cv, state, wanted in zip(tuning.cv.values(), self._states, self._wanted, strict=True):
            model.Minimize((cv.weight * (state - wanted)) ** 2)
        # With more nodes than its default of two, a move would reach the plan only at the end of its sample.
        model.options.IMODE, model.options.CV_TYPE, model.options.WEB = 6, 2, 0
        model.options.TIME_SHIFT = 0  # it would start each plan from its own prediction, and not from the reading

    def step(self, sample: Sample) -> Decision:
        reference = self._filtered(sample)
        for state, wanted, value, path in zip(self._states, self._wanted, sample.cv, reference.T, strict=True):
            state.value, wanted.value = np.r_[value, path[1:]], path
        for driver, value in zip([*self._inputs, *self._measured], [*sample.mv, *sample.dv], strict=True):
            driver.value = np.full(len(reference), value)
        self._model.solve(disp=False, debug=0)
        move = np.array([moved.value[1] for moved in self._inputs]) if self._model.options.APPSTATUS else sample.mv
        return Decision(move, move[None], reference[1:], reference[0])
