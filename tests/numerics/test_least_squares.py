import numpy as np
import pytest
from scipy import optimize

from hpc_hops.numerics.least_squares import LinearProblem, minimize, smooth_minimum

TIMES = np.linspace(0, 5, 40)


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def rosenbrock_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


def test_the_descent_follows_a_curved_valley_to_its_minimum():
    found = minimize(rosenbrock, rosenbrock_jacobian, np.array([-1.2, 1.0]))
    assert found.parameters == pytest.approx([1, 1], abs=1e-7)


def test_a_bound_holds_one_parameter_and_leaves_the_other_free():
    found = minimize(rosenbrock, rosenbrock_jacobian, np.array([3.0, 1.0]), upper=np.array([0.5, np.inf]))
    assert found.parameters == pytest.approx([0.5, 0.25], abs=1e-6)


def test_noisy_data_give_the_minimum_that_scipy_finds():
    data = 2 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))

    def residuals(x):
        return x[0] * np.exp(-x[1] * TIMES) - data

    def jacobian(x):
        return np.column_stack([np.exp(-x[1] * TIMES), -x[0] * TIMES * np.exp(-x[1] * TIMES)])

    expected = optimize.least_squares(residuals, [1, 3], ftol=1e-14).x
    assert minimize(residuals, jacobian, np.array([1.0, 3.0])).parameters == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("most", [1, 2, 7])
def test_the_evaluations_are_limited_and_a_jacobian_follows_its_own_residuals(most):
    points = []

    def residuals(x):
        points.append(x)
        return rosenbrock(x)

    def jacobian(x):
        assert np.array_equal(x, points[-1])
        return rosenbrock_jacobian(x)

    minimize(residuals, jacobian, np.array([-1.2, 1.0]), most_evaluations=most)
    assert len(points) == most


def test_a_step_into_a_region_without_values_is_shortened():
    def residuals(x):
        return np.array([np.log(x[0] / 0.01) if x[0] > 0 else np.nan])

    def jacobian(x):
        return 1 / x[:, None]

    assert minimize(residuals, jacobian, np.array([0.5])).parameters == pytest.approx([0.01])
    assert minimize(residuals, jacobian, np.array([-1.0])).parameters == [-1]


def test_a_start_at_an_exact_solution_stays_there():
    assert minimize(rosenbrock, rosenbrock_jacobian, np.ones(2)).parameters.tolist() == [1, 1]


def test_ridge_regression_solves_its_normal_equations_even_with_equal_columns():
    rng = np.random.default_rng(1)
    matrix, target, ridge = rng.normal(size=(20, 4))[:, [0, 1, 2, 2]], rng.normal(size=20), np.array([0, 1, 2, 3.0])
    expected = np.linalg.solve(matrix.T @ matrix + np.diag(ridge**2), matrix.T @ target)
    solution = LinearProblem(matrix, target).solve(ridge)
    assert solution.coefficients == pytest.approx(expected)
    assert solution.misfit == pytest.approx(np.linalg.norm(matrix @ expected - target))


def test_variable_projection_finds_the_rates_of_two_exponentials():
    data = 3 * np.exp(-0.5 * TIMES) - np.exp(-2 * TIMES)

    def solved(rates):
        return LinearProblem(np.exp(-np.outer(TIMES, rates)), data).solve(np.zeros(2))

    def jacobian(rates):
        solution = solved(rates)
        slopes = -TIMES[:, None] * solution.problem.matrix * solution.coefficients
        return solution.projected(np.vstack([slopes, np.zeros((2, 2))]))

    found = minimize(lambda rates: solved(rates).residuals, jacobian, np.array([0.2, 4.0]), most_evaluations=12)
    assert found.parameters == pytest.approx([0.5, 2])


def test_the_smooth_minimum_balances_the_residual_against_the_stiffness():
    """(exp(x) − 2)² + x²/4 is least where exp(x) (exp(x) − 2) + x/4 = 0."""
    found = smooth_minimum(lambda x: (np.exp(x) - 2, np.diag(np.exp(x))), 1, 0.5, 12)
    assert found == pytest.approx([optimize.brentq(lambda x: np.exp(x) * (np.exp(x) - 2) + x / 4, 0, 1)])
