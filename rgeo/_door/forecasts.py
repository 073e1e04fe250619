"""What a first solve nearly always calls, so that `ahead` can compile it sooner.

Each key is a module whose import foretells these linked functions. They stand in the order of their
first calls, and their annotations give their types. A gap here costs only time.
"""

FORECASTS = {
    "rtr": """
        rtr._minimize _solver.forcing.check_forcing _solver.oversight.choose_units
        _solver.subproblem.new_subproblem _solver.subproblem.allow_average rtr._iterate
        _solver.oversight.finished _solver.steihaug.truncated_cg _solver.objective.hessian
        _solver.subproblem._mark _solver.region.try_and_resize _numerics.vectors._advance
    """,
    "cg": """
        _numerics.arguments.choice cg._minimize _solver.step_length.new_line
        _solver.oversight.choose_units cg._iterate _solver.oversight.finished
        _solver.step_length.aim_downhill _solver.objective.precondition _solver.step_length.aim
        _solver.step_length.wolfe _solver.step_length.try_step _solver.step_length._is_low_enough
        _solver.step_length._trial_slope
    """,
    "bfgs": """
        bfgs._minimize _solver.step_length.new_line _solver.oversight.choose_units
        _bundle.space.offers _solver.basis.new_basis bfgs._iterate _solver.basis.to_coordinates
        _solver.oversight.finished _solver.step_length.aim_downhill _solver.objective.precondition
        _solver.step_length.aim _solver.step_length.wolfe _solver.step_length.try_step
        _solver.step_length._is_low_enough _solver.step_length._trial_slope bfgs._learn
        bfgs._precondition bfgs._apply _solver.basis.from_coordinates
    """,
    "gauss_newton": """
        _numerics.arguments.choice gauss_newton._fit _solver.residual.set_loss
        _solver.residual._new_fit _solver.residual.evaluate_residual _solver.residual._call_residual
        _bundle.residual_forms.expect _solver.residual.differentiate_residual
        _solver.basis.require_room _bundle.space.offers _bundle.residual_forms.make_dense
        _solver.residual._find_gradient _solver.residual.pull_back
        _fit.linear_solvers.new_stepper _fit.model.new_model _fit.qr_step.new_dense
        _solver.basis.new_basis _fit.damped_qr.new_factors _fit.damped_qr._new_householder
        _solver.step_length.new_line gauss_newton._iterate gauss_newton._examine
        _fit.model.linearize _fit.linear_solvers.take_model _fit.qr_step.assemble
        _solver.basis.from_coordinates _solver.residual.jacobian_times _fit.model.weigh
        _fit.damped_qr.factorize _fit.damped_qr._triangularize _fit.damped_qr._reduce
        _fit.qr_step._solve _fit.damped_qr._shorten _fit.damped_qr._solve_damped
        _fit.damped_qr._expand _fit.damped_qr._fall _fit.qr_step._to_step gauss_newton._propose
        _fit.linear_solvers.minimise _solver.step_length.aim _fit.model.outlook
        gauss_newton._is_over gauss_newton._trust
    """,
    "_eigen.iteration": """
        _bundle.block_operator.multiply _eigen.iteration._iterate _eigen.search.new_search
        _eigen.search.multiply_directions _eigen.rayleigh_ritz._advance _eigen.tall_blocks.recombine
        _eigen.residuals.measure _eigen.residuals._measure_plain
        _eigen.iteration._converge _eigen.iteration._select
        _eigen.accuracy.is_sound _eigen.accuracy.needed _eigen.accuracy.yardstick
        _eigen.residuals.rounding _eigen.accuracy.shortfall _eigen.iteration._relax
        _eigen.accuracy.excess _eigen.iteration._trace _eigen.iteration._top_scale
        _eigen.residuals.value_rounding _eigen.accuracy.at_rounding _eigen.accuracy.resolution
        _eigen.search.set_width _eigen.tall_blocks.copy_columns _eigen.iteration._improve
        _eigen.iteration._gather _eigen.rayleigh_ritz.refresh
    """,
    # A traced cost.
    "_bundle.derivations": """
        _solver.derived._derive _tape.instructions.copy _tape.instructions.matmul
        _tape.instructions.add_mul _tape.instructions.add _tape.instructions.mul
        _tape.instructions.ufunc _bundle.evaluator.cost _bundle.evaluator.egrad
        _bundle.evaluator.ehess _solver.derived.value_agrees _bundle.evaluator.values_at
        _bundle.evaluator._prepare _bundle.evaluator._find_tape _bundle.evaluator._try_tape
        _tape.machine.execute _bundle.evaluator._fill _solver.derived.review_gradient
        _solver.derived._matches _solver.derived._draw_step _solver.derived._rise_and_bend
        _solver.derived._level _solver.repetition._review
    """,
    "_solver.lifecycle": """
        _solver.lifecycle.count_or _solver.lifecycle._open _solver.run.new_run
        _bundle.arena.new_arena _bundle.arena._claim_zeros _bundle.arena.claim
        _solver.run.new_iterate _solver.lifecycle.settle _solver.lifecycle._mend_start
        _solver.stopping.measure_extent _solver.run.start_clock _solver.objective.evaluate
        _solver.run._read_clock _solver.objective.differentiate _solver.stopping.finished
        _solver.objective.shift _solver.stopping.advance _solver.run.close
        _numerics.vectors._dot _bundle.arena.release
    """,
    # The default stopping rule.
    "_solver.oversight": """
        _solver.objective._difference_hessian _solver.objective._difference_step
        _solver.objective.gradient_change _solver.objective.move_probe _solver.survey.conclude
        _solver.survey._open _solver.scales.new_gauge _solver.pursuit.new_pursuit
        _solver.survey._look_by_products _solver.scales._unevenness _solver.scales._sweep
        _solver.scales._probe _solver.random_tangents.fill_uniform _solver.variables.from_variables
        _solver.sounding.sound _solver.sounding._new_sounding _solver.sounding._measure
        _solver.sounding.change_at _solver.sounding._shorten _solver.sounding._lengthen
        _solver.variables.scaled_length _solver.variables.to_variables _solver.survey._look_by_frame
        _solver.frame.new_frame _solver.basis.new_basis _bundle.space.offers
        _solver.frame.measure_frame _solver.frame._sound_axis _solver.basis.from_coordinates
        _solver.objective.is_straight _solver.frame._add_direction _solver.frame._couple
    """,
    "_solver.recycling": """
        _solver.region.solve_adaptively
        _solver.recycling.new_pairs _solver.recycling.prepare _solver.recycling._mark
        _solver.recycling.learn _numerics.products.times_column _solver.recycling._fill_middle
        _solver.steihaug._precondition _solver.recycling.precondition _solver.recycling._add_rows
    """,
}
