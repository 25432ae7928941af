"""The plain rule whose points are kept, with a sample of them on each large region."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from dolfinx_stvem.physics.data import Datum
from dolfinx_stvem.physics.sites import Portion, Sites
from dolfinx_stvem.quadrature.plain.interface import Integrate, Pass, PlainRule, Shortcut
from dolfinx_stvem.quadrature.plain.subsampling import Subsample, tolerance
from dolfinx_stvem.quadrature.reading import Reading
from dolfinx_stvem.util.arrays import Bools, Floats
from dolfinx_stvem.util.parallel import on_any_rank


class KeptRule(PlainRule):
    """The plain rule on some regions, in portions that are kept.

    Args:
        portions: The rule on the regions that have no subsample. There is at least one portion.
        subsamples: The rule on the other regions, with a sample of its points.
    """

    def __init__(self, portions: list[Portion], subsamples: list[Subsample]) -> None:
        self._portions = portions
        self._subsamples = subsamples
        sites = portions[0].sites
        self.mesh, self.on_facets = sites.mesh, sites.on_facets
        plain = portions + [subsample.plain for subsample in subsamples]
        self.ids = np.concatenate([portion.integrator.ids for portion in plain])
        self.samples = portions + [subsample.points for subsample in subsamples]
        self.gap = max((subsample.gap for subsample in subsamples), default=0.0)

    def read(self, integrate: Integrate) -> Pass:
        readings = [integrate(portion) for portion in self._portions]
        at_samples = [sums for _, sums in readings]
        for subsample in self._subsamples:
            readings.append(integrate(subsample.plain))
            at_samples.append(subsample.at_points(readings[-1].sums))
        return Pass(readings, at_samples)

    def portions(self, fits: Sequence[Bools]) -> Iterator[tuple[Portion, Bools | bool]]:
        yield from ((portion, True) for portion in self._portions)
        for index, subsample in enumerate(self._subsamples):
            if fits:
                yield subsample.fitted, fits[index]
            yield subsample.on_pieces(~fits[index]) if fits else subsample.plain, True

    def shortcut(self, last: Pass) -> Shortcut | None:
        return _Fits(self._portions, self._subsamples, last.readings) if self._subsamples else None


class _Fits:
    """The integrals of polynomials that fit a datum on large regions. Elsewhere it is read in full.

    Args:
        portions: The plain rule on the regions that have no subsample.
        subsamples: The samples of the other regions.
        reference: The datum on all points, on an earlier step. The last readings are on the plain
            rule of each subsample.
    """

    def __init__(
        self, portions: list[Portion], subsamples: list[Subsample], reference: list[Reading]
    ) -> None:
        self._portions = portions
        self._subsamples = subsamples
        self._reference = reference
        self._mesh = portions[0].sites.mesh

    def read(
        self, integrate: Integrate, datum: Datum, mean_in_time: Callable[[Sites], Floats]
    ) -> Pass:
        comm, subsamples = self._mesh.comm, self._subsamples
        readings = [integrate(portion) for portion in self._portions]
        seen: list[list[Floats]] = [[] for _ in subsamples]
        samples = [
            integrate(subsample.fitted, values.append)
            for subsample, values in zip(subsamples, seen, strict=True)
        ]
        at_samples = [sums for _, sums in readings + samples]
        allowed = tolerance(comm, readings + samples)
        varies = on_any_rank(comm, datum.degree_in_space(self._mesh) > 0)
        statistics, all_fits = [], []
        for subsample, sample, values, failed in zip(
            subsamples, samples, seen, self._failures, strict=True
        ):
            errors = np.max([subsample.errors(rows[:, 0], varies) for rows in values], axis=0)
            if varies:
                at_checks = mean_in_time(subsample.checks.sites)
                errors = np.maximum(errors, subsample.missed(sample.sums[0], at_checks))
            fits = (errors <= allowed) & ~failed
            readings.append(integrate(subsample.on_pieces(~fits)))
            statistics.append(subsample.region_means(sample.sums, fits))
            all_fits.append(fits)
        return Pass(readings, at_samples, statistics, all_fits)

    @cached_property
    def _failures(self) -> list[Bools]:
        """The regions of each subsample in which a fit would have been wrong on the earlier step.

        They hold something that the sample misses. The readings of that step are then freed.
        """
        readings, self._reference = self._reference, []
        allowed = tolerance(self._mesh.comm, readings)
        pairs = zip(self._subsamples, readings[-len(self._subsamples) :], strict=True)
        return [subsample.true_errors(sums[:1]) > allowed for subsample, (_, sums) in pairs]
