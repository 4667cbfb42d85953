"""Warnings that the quick image and the posterior share."""


def varying_source(low: float, high: float) -> str:
    return (
        f"a static image does not fit: the total flux changes between {low:.3g} and {high:.3g} Jy, "
        "alike at two sites, so the source varies within the track. Gains and specks of false "
        "structure absorb that; do not rely on the image"
    )


def large_gains(image: str, error: float) -> str:
    return (
        f"{image} implies gain errors of {error:.0%} at a typical station: either the amplitudes "
        "are not calibrated, and neither is the flux, or the image is wrong"
    )
