"""UVFITS files written from the format's definition, with a sky whose visibilities are known."""

from dataclasses import dataclass, field, replace

import numpy as np
from astropy.io import fits

from ehtclosure._core.sky import simulate

UAS = simulate.MICROARCSECOND
RA, DEC, REFERENCE = 187.7059, 12.3911, 230e9
NAMES = list(simulate.EHT_2017)
# Flux, and µas east and north. It is lopsided, so that any mirror or shift shows.
POINTS = np.array([[0.6, 0, 0], [0.3, 24, 8], [0.15, -8, 32]])


def sky(u, v, points=POINTS):
    return np.exp(2j * np.pi * UAS * np.stack([u, v], axis=-1) @ points[:, 1:].T) @ points[:, 0]


def table(name, version=1, **columns):
    made = [
        fits.Column(key.replace("_", " "), kind, array=values)
        for key, (kind, values) in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, name=f"AIPS {name}", ver=version)


def flag_table(ants, version=1, hours=None, ifs=None, hands=None):
    """A row for each pair of `ants`, for all times, IFs and hands unless they are given."""
    count = len(ants)
    zeros = "J", [0] * count
    return table(
        "FG",
        version,
        SOURCE=zeros,
        SUBARRAY=zeros,
        FREQ_ID=zeros,
        ANTS=("2J", ants),
        TIME_RANGE=("2E", np.divide(hours or [[0, 0]] * count, 24)),
        IFS=("2J", ifs or [[1, 0]] * count),
        CHANS=("2J", [[1, 0]] * count),
        PFLAGS=("4X", np.array(hands or [[1] * 4] * count, dtype=bool)),
    )


def antenna_table(names=NAMES, numbers=None, version=1):
    places = [(simulate.EHT_2017 | simulate.VLBA)[name][0] for name in names]
    numbers = np.arange(1, len(names) + 1) if numbers is None else numbers
    made = table("AN", version, ANNAME=("8A", names), STABXYZ=("3D", places), NOSTA=("J", numbers))
    made.header["RDATE"] = "2017-04-11"
    return made


@dataclass
class Maker:
    """`offsets` and `widths` are (set-up, IF). Change the attributes, then call `write`."""

    offsets: tuple = ((0.0,),)
    widths: tuple = ((1e6,),)
    channels: int = 1
    reference_pixel: float = 1.0
    first_product: int = -1
    sigma: float = 0.01
    hours: np.ndarray = field(default_factory=lambda: np.arange(1.0, 7.6, 0.25))
    integration: float = 10.0
    sites: dict = field(default_factory=lambda: simulate.EHT_2017)
    reference: float = REFERENCE
    points: np.ndarray = field(default_factory=lambda: POINTS)

    def __post_init__(self):
        self.rng = rng = np.random.default_rng(0)
        target = replace(simulate.TARGET, frequency=self.reference)
        self.rows = rows = simulate.coverage_of(
            self.sites, target, self.hours, self.integration
        ).data
        self.setup = rows.stamp % len(self.offsets)
        steps = np.arange(1, self.channels + 1) - self.reference_pixel
        offsets, widths = np.array(self.offsets), np.array(self.widths)
        self.frequency = (self.reference + offsets[..., None] + steps * widths[..., None])[
            self.setup
        ]
        self.parameters = {
            "UU---SIN": rows.u / self.reference,
            "VV---SIN": rows.v / self.reference,
            "WW---SIN": 0 * rows.u,
            "BASELINE": 256.0 * (rows.first + 1) + rows.second + 1,
            "DATE": 2457854.5 + rows.time / 24,
            "INTTIM": np.full(len(rows), self.integration),
            "FREQSEL": self.setup + 1.0,
        }
        u, v = (each[:, None, None] * self.frequency / self.reference for each in (rows.u, rows.v))
        self.vis = np.repeat(sky(u, v, self.points)[..., None], 2, axis=-1)
        self.vis += self.sigma * (
            rng.normal(size=self.vis.shape) + 1j * rng.normal(size=self.vis.shape)
        )
        self.weight = np.full(self.vis.shape, self.sigma**-2)
        self.header = {"OBJECT": "M87", "DATE-OBS": "2017-04-11", "CRVAL6": RA, "CRVAL7": DEC}
        count = offsets.shape[1]
        frequencies = table(
            "FQ",
            FRQSEL=("J", np.arange(len(offsets)) + 1),
            IF_FREQ=(f"{count}D", offsets),
            CH_WIDTH=(f"{count}E", widths),
            SIDEBAND=(f"{count}J", np.sign(widths)),
        )
        self.tables = [antenna_table(list(self.rows.stations)), frequencies]
        self.tables[0].header["FREQ"] = self.reference

    def turn(self, phases, when=0):
        """Apply station phases of shape (interval, station, IF, channel, hand)."""
        self.vis = self.vis * np.exp(
            1j * (phases[when, self.rows.first] - phases[when, self.rows.second])
        )

    def with_gains(self):
        """Of 10 % and any phase, for each station and scan."""
        shape = self.rows.scan.max() + 1, len(self.rows.stations)
        gains = np.exp(0.1 * self.rng.normal(size=shape) + 2j * np.pi * self.rng.random(shape))
        factor = (
            gains[self.rows.scan, self.rows.first] * gains[self.rows.scan, self.rows.second].conj()
        )
        self.vis = self.vis * factor[:, None, None, None]
        self.weight = self.weight / np.abs(factor[:, None, None, None]) ** 2
        return self

    def write(self, path):
        planes = [self.vis.real, self.vis.imag, *([] if self.weight is None else [self.weight])]
        values = list(self.parameters.values())
        groups = fits.GroupData(
            np.stack(planes, -1)[:, None, None],
            parnames=list(self.parameters),
            pardata=values,
            bitpix=-64,
        )
        primary = fits.GroupsHDU(groups)
        axes = {
            "COMPLEX": (1, 1, 1),
            "STOKES": (self.first_product, -1, 1),
            "FREQ": (self.reference, self.widths[0][0], self.reference_pixel),
            "IF": (1, 1, 1),
            "RA": (0, 1, 1),
            "DEC": (0, 1, 1),
        }
        for n, (name, numbers) in enumerate(axes.items(), 2):
            for key, value in zip(
                ("CTYPE", "CRVAL", "CDELT", "CRPIX"), (name, *numbers), strict=True
            ):
                primary.header[f"{key}{n}"] = value
        primary.header.update(self.header)
        fits.HDUList([primary, *self.tables]).writeto(path, overwrite=True)
        return path


def vlba(points, frequency=15e9, ifs=1, width=8e6, rows_in_a_scan=1, **others):
    """Eight stations see `points` in scans an hour apart, which hold rows of a minute."""
    hours = np.add.outer(np.arange(2.0, 11.1), np.arange(rows_in_a_scan) / 60).ravel()
    sites = {name: site for name, site in simulate.VLBA.items() if name not in ("NL", "PT")}
    return Maker(
        offsets=(width * (np.arange(ifs) - (ifs - 1) / 2),),
        widths=((min(width, 8e6),) * ifs,),
        hours=hours,
        integration=60.0,
        sites=sites,
        reference=frequency,
        points=np.array(points, float),
        **{"sigma": 0.005} | others,
    )


def write_points(path, planes, step, frequency=15e9):
    """A model image as CASA writes it. `planes` maps each (east, north) to I, or to I, Q and U."""
    pixels = np.zeros((len(next(iter(planes.values()))), 1, 65, 65))
    for (east, north), values in planes.items():
        pixels[:, 0, 32 + round(north / step), 32 - round(east / step)] = values
    header = fits.Header({"BUNIT": "Jy/pixel"})
    axes = {
        "RA---SIN": (RA, -step / 3.6e9, 33),
        "DEC--SIN": (DEC, step / 3.6e9, 33),
        "FREQ": (frequency, 1e6, 1),
        "STOKES": (1, 1, 1),
    }
    for n, (name, numbers) in enumerate(axes.items(), 1):
        keys = (f"{key}{n}" for key in ("CTYPE", "CRVAL", "CDELT", "CRPIX"))
        header.update(dict(zip(keys, (name, *numbers), strict=True)))
    fits.writeto(path, pixels, header)
    return path
