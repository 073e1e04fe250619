"""What a first solve nearly always calls, so that `ahead` can compile it sooner.

Each key is a module whose import foretells these linked functions. They stand in the order of their
first calls, and their annotations give their types. A gap here costs only time.

Written by `python -m benchmarks.first_calls`.
"""

COMPILE_ORDER = {
    "rtr": """
        rtr._minimize _steps.forcing.check_forcing _stopping.verification_schedule.choose_units
        _steps.newton_equation.new_newton_equation _objective.second_derivatives.hessian
        _steps.newton_equation._project _steps.subproblem.new_subproblem rtr._iterate
        _stopping.verification_schedule.finished _steps.newton_equation.minimize_model
        _steps.steihaug.truncated_cg _steps.subproblem._mark _steps.region.try_and_resize
        _numerics.vectors._advance
    """,
    "cg": """
        _numerics.arguments.choice cg._minimize _steps.step_length.new_line
        _steps.step_length.check_conditions _stopping.verification_schedule.choose_units cg._iterate
        _stopping.verification_schedule.finished _steps.step_length.aim_downhill
        _scaling.preconditioning.precondition _steps.step_length.aim _steps.step_length.wolfe
        _steps.step_length.try_step _steps.step_length._is_low_enough
        _steps.step_length._trial_slope _run.moves.is_straight _scaling.parabola_fit.change_at
        _run.moves.move_probe _scaling.noise.measure_noise
    """,
    "bfgs": """
        bfgs._minimize _steps.step_length.new_line _steps.step_length.check_conditions
        _stopping.verification_schedule.choose_units _steps.secant.new_secant _bundle.space.offers
        _run.basis.new_basis bfgs._iterate _steps.secant.forget _run.basis.to_coordinates
        _stopping.verification_schedule.finished _steps.step_length.aim_downhill
        _scaling.preconditioning.precondition _steps.step_length.aim _steps.secant.search_secant
        _steps.step_length.wolfe _steps.step_length.try_step _steps.step_length._is_low_enough
        _steps.step_length._trial_slope _run.moves.is_straight _scaling.parabola_fit.change_at
        _run.moves.move_probe _steps.secant.learn_step _steps.secant._precondition
        _steps.secant._apply _run.basis.from_coordinates
    """,
    "gauss_newton": """
        _numerics.arguments.choice _residuals.residual.new_fit gauss_newton._fit
        _residuals.residual.set_loss _objective.derived._derive _tape.instructions.ufunc
        _tape.instructions.mul _tape.instructions.sub _tape.instructions.copy
        _tape.instructions.scale _tape.instructions.add_scale _tape.instructions.add_mul
        _tape.instructions.add _derivation.evaluator.residual _derivation.evaluator.jac
        _objective.derived.value_agrees _derivation.evaluator.values_at
        _derivation.evaluator._prepare _derivation.evaluator._find_tape
        _derivation.evaluator._try_tape _tape.machine.execute _derivation.evaluator._fill
        _residuals.residual.evaluate_residual _residuals.residual._call_residual
        _derivation.evaluator._expect_values _bundle.residual_forms.expect
        _residuals.residual.differentiate_residual _bundle.residual_forms.make_dense
        _residuals.residual._find_gradient _residuals.residual.pull_back
        _objective.derived.review_gradient _objective.derived._matches _objective.derived._draw_step
        _run.random_tangents.fill_uniform _objective.derived._level _fit.linear_solvers.new_stepper
        _fit.model.new_model _fit.qr_step.new_dense _run.basis.require_room
        _run.basis.excess_gigabytes _bundle.space.offers _run.basis.new_basis
        _fit.damped_qr.new_factors _fit.damped_qr._new_householder _steps.step_length.new_line
        _steps.step_length.check_conditions _fit.influence.new_influence
        _run.bounds.list_flat_variables _run.bounds.mark_flat_variables gauss_newton._iterate
        gauss_newton._examine _fit.model.linearize _fit.influence.keeps_influence
        _fit.linear_solvers.take_model _fit.qr_step.assemble _run.basis.from_coordinates
        _residuals.residual.jacobian_times _fit.model.weigh _fit.damped_qr.factorize
        _fit.damped_qr._triangularize _fit.damped_qr._reduce _fit.qr_step._solve
        _fit.damped_qr._shorten _fit.damped_qr._solve_damped _fit.damped_qr._expand
        _fit.damped_qr._fall _fit.qr_step._to_step gauss_newton._propose
        _fit.linear_solvers.minimise _steps.step_length.aim _fit.model.model_verdict
        gauss_newton._is_over gauss_newton._trust gauss_newton._sees_more gauss_newton._challenge
        _fit.inverse_hessian.new_inverse _fit.inverse_hessian._times _fit.inverse_hessian._draw
        _fit.inverse_hessian._length _fit.inverse_hessian.invert _fit.box.verify_face
        _stopping.verification.challenge _stopping.verification._open
        _steps.newton_equation.new_newton_equation _objective.second_derivatives.hessian
        _steps.newton_equation._project _steps.subproblem.new_subproblem
        _stopping.displacement.new_displacement _stopping.displacement._watch
        _stopping.escapes.look_aside _stopping.displacement.displace _run.random_tangents.draw_signs
        _fit.inverse_hessian._substitute_back _run.variables.size_in_units
        _fit.inverse_hessian._encode _run.basis.to_coordinates _stopping.displacement._compare
        _objective.second_derivatives.difference_hessian
        _objective.second_derivatives._difference_step _objective.second_derivatives.gradient_change
        _run.moves.move_probe _run.moves.way_come _scaling.parabola_fit.fit_parabola
        _scaling.parabola_fit._new_parabola _scaling.parabola_fit._measure
        _scaling.parabola_fit.change_at _scaling.parabola_fit._lengthen
        _stopping.displacement.contradicts_gradient _stopping.displacement.undo
        _steps.newton_equation.minimize_model _scaling.preconditioning.precondition
        _steps.steihaug.truncated_cg _steps.steihaug._precondition _numerics.vectors._advance
        _solver.repetition._review
    """,
    "_eigen.convergence": """
        _operators.block_operator.multiply _bundle.arena.open_arena _bundle.arena.new_arena
        _eigen.convergence._iterate _bundle.arena._claim_zeros _bundle.arena.claim
        _run.budget.start_clock _eigen.search.new_search _numerics.vectors._fill
        _numerics.vectors._combine _eigen.search.multiply_directions _run.budget._read_clock
        _native.interrupts.heed_interrupts _numerics.products._wide_tiles _numerics.vectors._largest
        _numerics.vectors._dot _numerics.products._narrow_tiles _eigen.rayleigh_ritz._advance
        _eigen.tall_blocks.recombine _eigen.residuals.measure _eigen.residuals._measure_plain
        _eigen.convergence._run _eigen.convergence._converge _eigen.convergence._select
        _eigen.accuracy.is_sound _eigen.accuracy.needed _eigen.accuracy.yardstick
        _eigen.residuals.rounding _eigen.accuracy.shortfall _eigen.convergence._relax
        _eigen.accuracy.excess _eigen.convergence._trace _eigen.convergence._top_scale
        _eigen.residuals.value_rounding _eigen.accuracy.at_rounding _eigen.accuracy.resolution
        _eigen.search.set_width _eigen.tall_blocks.copy_columns _eigen.convergence._improve
        _eigen.convergence._gather _eigen.rayleigh_ritz.refresh _eigen.convergence._hand_back
        _bundle.arena.close_arena _bundle.arena.release
    """,
    "_derivation.tape_derivation": """
        _objective.derived._derive _tape.instructions.copy _tape.instructions.guard
        _tape.instructions.verdict _tape.instructions.matmul _tape.instructions.add_mul
        _tape.instructions.add _derivation.evaluator.cost _derivation.evaluator.egrad
        _derivation.evaluator.ehess _objective.derived.value_agrees _derivation.evaluator.values_at
        _derivation.evaluator._prepare _derivation.evaluator._find_tape
        _derivation.evaluator._try_tape _tape.machine.execute _numerics.products.times_column
        _derivation.evaluator._fill _objective.derived.review_gradient _objective.derived._matches
        _objective.derived._draw_step _run.random_tangents.fill_uniform _objective.derived._level
        _solver.repetition._review
    """,
    "_solver.lifecycle": """
        _numerics.vectors._dot _numerics.vectors._combine _solver.given_options.count_or
        _solver.lifecycle._open _bundle.arena.open_arena _bundle.arena.new_arena
        _bundle.arena._claim_zeros _bundle.arena.claim _solver.lifecycle.restart
        _run.state.new_iterate _solver.lifecycle.settle _solver.lifecycle._mend_start
        _numerics.vectors._largest _numerics.vectors._fill _run.course.measure_extent
        _run.budget.start_clock _objective.evaluation.evaluate _run.budget._read_clock
        _native.interrupts.heed_interrupts _objective.evaluation.differentiate
        _stopping.rule.apply_rule _run.moves.shift _run.course.advance _solver.lifecycle.close
        _bundle.arena.close_arena _bundle.arena.release
    """,
    "_stopping.verification": """
        _stopping.verification.verify _stopping.verification._open
        _stopping.displacement.new_displacement _stopping.displacement._watch
        _stopping.verification._look _stopping.verification._look_in_solvers_units
        _stopping.escapes.look_aside _stopping.displacement.displace _scaling.scales.draw_scaled
        _run.random_tangents.draw_signs _run.random_tangents.fill_uniform
        _run.variables.from_variables _run.variables.size_in_units _stopping.displacement._compare
        _run.moves.way_come _scaling.parabola_fit.fit_parabola _scaling.parabola_fit._new_parabola
        _scaling.parabola_fit._measure _scaling.parabola_fit.change_at _run.moves.move_probe
        _scaling.parabola_fit._lengthen _stopping.displacement.contradicts_gradient
        _stopping.displacement.undo _scaling.preconditioning.precondition _stopping.tails.look_back
        _run.bounds.mark_flat_variables _stopping.tails._aim_back _stopping.tails.way_to_start
        _stopping.tails.probe_way _stopping.resolution.is_blurred _stopping.rule._has_arrived
        _stopping.stalls.resolution _objective.second_derivatives.gradient_change
    """,
    "_steps.recycling": """
        _steps.region.solve_adaptively _steps.recycling.new_pairs _steps.region._times
        _steps.region._draw _steps.region._length _steps.recycling.prepare _steps.recycling._mark
        _steps.recycling.learn _numerics.products.times_column _steps.recycling._fill_middle
        _steps.steihaug._precondition _steps.recycling.precondition _steps.recycling._add_rows
    """,
}
