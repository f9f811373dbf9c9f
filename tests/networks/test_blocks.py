import torch

from sunahead_train.networks.denoiser import Denoiser
from sunahead_train.networks.phydnet import Discriminator
from sunahead_train.networks.vqvae import Codebook


def test_dead_codes_restart_on_encoder_outputs_and_live_ones_stay():
    torch.manual_seed(0)
    book, here = Codebook(8, 2), torch.randn(200, 2)
    book(here)
    assert torch.cdist(book.vectors, here).min(1).values.max() < 0.05
    with torch.no_grad():
        book.vectors[3] = 100
    others = book.vectors.detach().clone()[4:]
    for _ in range(40):
        book(here)
    assert book.vectors[3].norm() < 5
    assert torch.equal(book.vectors[4:], others)


def test_a_codebook_in_evaluation_changes_nothing_and_picks_the_nearest_code():
    book, latents = Codebook(8, 2).eval(), torch.randn(50, 2)
    before = book.vectors.detach().clone()
    quantized, _ = book(latents)
    assert torch.equal(book.vectors, before)
    torch.testing.assert_close(quantized, before[torch.cdist(latents, before).argmin(1)])


def test_each_adversarial_loss_reaches_only_its_owner():
    discriminator, generated = Discriminator(4), torch.rand(2, 3, 16, 16, requires_grad=True)
    weight = discriminator.layers[0].weight
    own, fooling = discriminator.losses(torch.rand(2, 3, 16, 16), generated)
    reached = [torch.autograd.grad(loss, [weight, generated], allow_unused=True) for loss in (own, fooling)]
    assert [[gradient is not None for gradient in pair] for pair in reached] == [[True, False], [False, True]]


def test_reused_deep_features_give_the_same_prediction_without_the_inner_levels():
    unet, level = Denoiser(3, 2, [8, 16, 16], 2, attending=1), torch.tensor([500])
    sample, conditioning = (
        torch.randn(2, 3, 16, 16),
        unet.condition(torch.randn(2, 2, 3, 16, 16), torch.rand(2, 2)),
    )
    whole, deep = unet(sample, conditioning, level)
    del unet.body.inner
    torch.testing.assert_close(unet(sample, conditioning, level, deep)[0], whole)
