"""How close predicted skies are to the one that came."""

from collections.abc import Callable

import cv2
import numpy as np

SIZE_PX = 64  # every model is scored at this size, which is also the papers'
Similarity = Callable[[np.ndarray, np.ndarray], float]
"""Compares pictures [futures, SIZE_PX, SIZE_PX, 3] with the true one, both from 0 to 255."""


def frame_scores(
    pictures: np.ndarray, truth: np.ndarray, visible: np.ndarray, vgg: Similarity | None = None
) -> dict[str, float]:
    """Return the mean scores of pictures [futures, height, width, 3] over the sky's pixels, on 0 to 255."""
    sky = resized(visible) > 0.99
    predicted = np.stack([resized(picture) for picture in pictures]) * sky[..., None]
    came = resized(truth) * sky[..., None]
    errors = (predicted - came)[:, sky]
    scores = {
        "mse": np.mean(errors**2),
        "mae": np.mean(np.abs(errors)),
        "ssim": np.mean([ssim_map(picture, came)[sky] for picture in predicted]),
    }
    return {name: float(score) for name, score in scores.items()} | (
        {"vgg": vgg(predicted, came)} if vgg else {}
    )


def best_frame_scores(
    pictures: np.ndarray, truth: np.ndarray, visible: np.ndarray, vgg: Similarity | None = None
) -> dict[str, float]:
    """Return the scores of the picture nearest the truth: by VGG as in I-GPT's paper, or else by MSE."""
    each = [frame_scores(picture[None], truth, visible, vgg) for picture in pictures]
    return max(each, key=lambda scores: scores["vgg"] if vgg else -scores["mse"])


def resized(picture: np.ndarray) -> np.ndarray:
    method = cv2.INTER_AREA if len(picture) > SIZE_PX else cv2.INTER_LINEAR
    return cv2.resize(picture.astype(np.float64), (SIZE_PX, SIZE_PX), interpolation=method)


def ssim_map(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the structural similarity at each pixel: Wang et al. (2004), doi:10.1109/TIP.2003.819861."""

    def local(values: np.ndarray) -> np.ndarray:
        return cv2.GaussianBlur(values, (11, 11), 1.5)

    c1, c2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
    mean_first, mean_second = local(first), local(second)
    product, squares = mean_first * mean_second, mean_first**2 + mean_second**2
    covariance, variances = local(first * second) - product, local(first**2 + second**2) - squares
    return (2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))
