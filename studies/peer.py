"""do-mpc on the reactor, as the yardstick for speed. It is given the true equations and the true states."""

import warnings
from typing import Any

import numpy as np

from controllers.controller import Decision, Sample
from controllers.tuning import Tuning
from plant_sim import cstr
from studies.results import StudyError


class DoMpc:
    """The same horizon, limits and filtered reference, with do-mpc's default collocation and IPOPT."""

    def __init__(self, tuning: Tuning) -> None:
        with warnings.catch_warnings(action="ignore"):  # about do-mpc's own optional parts
            try:
                import casadi
                import do_mpc
            except ImportError:
                raise StudyError("this study needs the bench extra: pip install do-mpc psutil") from None
        self.tuning = tuning
        model = do_mpc.model.Model("continuous")
        ca, t = (model.set_variable("_x", name) for name in ("CA", "T"))
        jacket, flow = (model.set_variable("_u", name) for name in ("Tj", "F"))
        ca_wanted, t_wanted, feed = (model.set_variable("_tvp", name) for name in ("CA_r", "T_r", "Tf"))
        reaction = cstr.RATE_CONSTANT * casadi.exp(-cstr.ACTIVATION_TEMPERATURE / t) * ca
        heating = cstr.REACTION_HEAT * reaction + cstr.HEAT_TRANSFER * (jacket - t) / cstr.VOLUME
        model.set_rhs("CA", flow / cstr.VOLUME * (cstr.CSTR.nominal[3] - ca) - reaction)
        model.set_rhs("T", flow / cstr.VOLUME * (feed - t) + heating / cstr.HEAT_CAPACITY)
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step, mpc.settings.store_lagr_multiplier = (tuning.horizon, 1.0, False)
        mpc.settings.supress_ipopt_output()
        error = (ca - ca_wanted) ** 2 + (t - t_wanted) ** 2
        mpc.set_objective(mterm=error, lterm=error)
        mpc.set_rterm(Tj=1e-6, F=1e-3)  # next to none; it needs some to be well posed
        for name, mv in tuning.mv.items():
            mpc.bounds["lower", "_u", name] = mv.min
        self._ahead: Any = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self._ahead)
        mpc.setup()
        mpc.x0, mpc.u0 = np.array(cstr.CSTR.state), cstr.CSTR.nominal[:2]
        mpc.set_initial_guess()
        self._reference = np.array(cstr.CSTR.state)
        poles = np.exp([-tuning.sample_time / (cv.tau_r or 1e-9) for cv in tuning.cv.values()])
        self._decay = poles ** np.arange((tuning.horizon or 0) + 1)[:, None]
        self._matrix = casadi.DM

    def step(self, sample: Sample) -> Decision:
        reference = sample.setpoints[0] + (self._reference - sample.setpoints[0]) * self._decay
        self._reference = reference[1]
        self._ahead.master = self._matrix(np.column_stack([reference, sample.dv.repeat(len(reference))]).ravel())
        move = self._mpc.make_step(sample.cv).ravel()
        return Decision(move, move[None], reference[1:], reference[0])

    def retune(self, tuning: Tuning) -> None:
        raise NotImplementedError("a benchmark runs with one tuning")
