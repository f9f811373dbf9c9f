import pytest
import torch
from torch.nn import functional

from sunahead_train.networks.phycell import Derivatives, PhyCell


def cubic_field(size=21):
    """Return u(y, x) on whole pixels, and its derivatives by order (rows, columns)."""
    y, x = torch.meshgrid(*[torch.arange(size, dtype=torch.float64) - size // 2] * 2, indexing="ij")
    one = torch.ones_like(x)
    return {
        (0, 0): 0.02 * x**3 + 0.3 * y**2 - 0.5 * x * y + 2 * y,
        (0, 1): 0.06 * x**2 - 0.5 * y,
        (1, 0): 0.6 * y - 0.5 * x + 2,
        (1, 1): -0.5 * one,
        (0, 2): 0.12 * x,
        (2, 0): 0.6 * one,
    }


def worst_error(bank):
    field, inside = cubic_field(), slice(bank.padding, -bank.padding)
    responses = dict(zip(bank.orders, bank(field[0, 0][None, None])[0], strict=True))
    errors = [responses[order] / bank.dilation ** sum(order) - field[order] for order in field]
    return max(error[inside, inside].abs().max().item() for error in errors)


@pytest.mark.parametrize("dilation", [1, 2])
def test_the_moment_loss_turns_random_kernels_into_derivatives(dilation):
    torch.manual_seed(0)
    bank = Derivatives(3, dilation).double()
    torch.nn.init.normal_(bank.kernels, std=0.1)
    assert worst_error(bank) > 1
    optimizer = torch.optim.Adam([bank.kernels], betas=(0.9, 0.9))
    for step in range(400):
        optimizer.param_groups[0]["lr"] = 0.1 * 0.975**step
        optimizer.zero_grad()
        bank.moment_loss().backward()
        optimizer.step()
    # Three points cannot see that the field is cubic, so their slope is off by 0.02 steps squared.
    assert worst_error(bank) == pytest.approx(0.02 * dilation**2, abs=0.005)


@pytest.mark.parametrize(("size", "dilation"), [(5, 2), (7, 1)])
def test_wider_kernels_with_no_moment_loss_are_exact_derivatives(size, dilation):
    bank = Derivatives(size, dilation).double()
    assert bank.moment_loss() < 1e-4 and worst_error(bank) < 1e-4
    with torch.no_grad():
        bank.kernels[:, 0, 0, 1] += 0.01
    assert bank.moment_loss() > 0.1 and worst_error(bank) > 0.1


def test_a_cell_given_the_advection_equation_moves_a_cloud():
    cell = PhyCell(1, [(7, 1, 1)])
    with torch.no_grad():
        cell.coefficients[0].weight[0, cell.banks[0].orders.index((0, 1))] = -0.5  # du/dt = -0.5 du/dx
    y, x = torch.meshgrid(*[torch.arange(-20.0, 21)] * 2, indexing="ij")
    now, then = (torch.exp(-((x - at) ** 2 + y**2) / 50)[None, None] for at in (0, 0.5))
    assert functional.l1_loss(cell(now, None), then) < 0.1 * functional.l1_loss(now, then)


@pytest.mark.parametrize(("bias", "trusted"), [(30, "observed"), (-30, "predicted")])
def test_the_gain_chooses_between_observation_and_prediction(bias, trusted):
    cell, inputs = (
        PhyCell(2, [(3, 1, 1), (7, 1, 2)]),
        {n: torch.rand(1, 2, 8, 8) for n in ("observed", "predicted")},
    )
    torch.nn.init.constant_(cell.gain.bias, bias)
    torch.testing.assert_close(cell(**inputs), inputs[trusted])
