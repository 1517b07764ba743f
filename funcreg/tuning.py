"""Every statistical constant of the default fit that was chosen by trial, each with its reason.

``benchmarks/ablation.py`` switches each off in turn. Tolerances and size limits stay by their code.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    """The constants. Tuples of five follow the columns of ``lam``, with logs of the first three."""

    # The normal prior on a term's smoothing parameters. It leans towards a smooth coefficient of moderate
    # size, because a few curves cannot rule out a huge one in the directions in which they hardly vary.
    centre: tuple[float, ...] = (0.0, -0.5, -2.0, 2.0, 2.0)
    spread: tuple[float, ...] = (3.0, 2.5, 3.0, 1.2, 1.5)
    # The centre for a term of order two or more, whose columns are standardized principal components. A
    # power of one is a prior that is flat over the surface.
    higher_order_centre: tuple[float, ...] = (1.0, -1.0, -2.0, 1.0, 2.0)
    # The search starts with the three logs so many spreads below the centre. From a smooth prior, a sharp or
    # faint effect would pass for noise.
    light_start: float = 1.5
    # It restarts from plain ridge regression if that lowers the held-out deviance by this much. A strong
    # baseline in a predictor hides the better optimum behind a plateau.
    restart_gain: float = 6.0
    # With a term that reads a curve, a mode counts by its errors' standard deviation to this power.
    mode_weight: float = 1.4
    # The prior makes room for the l-th mode of an effect if that lies beyond its tail of this / l**2.
    outlying_mode: float = 0.05
    # How far held-out error may move a log size from the marginal likelihood's choice, as the standard
    # deviation of a normal prior. The likelihood is steadier, but only right if the model is.
    correction: float = 1.3
    # The same for a product's log size, log rough_s and power_s. Its size moves less, as the same held-out
    # errors then decide whether it stays.
    product_correction: tuple[float, float, float] = (0.6, 1.5, 0.3)
    # An order that only just won was probably lucky, and a polynomial punishes luck on outlying curves. So
    # its log size is raised by this over the square of its gain in standard errors.
    winners_curse: float = 6.0
    # Held-out error averages the roots of the curves' squared errors plus this share of their mean, so that
    # one outlying curve cannot set the penalty.
    softening: float = 0.1
    # The learned covariance is the efficient weighting, so it must lose by so many standard errors to go.
    clear_loss: float = 2.5
    # A term of order two or more keeps one product for so many curves, within these bounds.
    curves_per_product: int = 3
    products: tuple[int, int] = (45, 120)
    # The normal prior on the kernel of nl(): a variable's log weight, its whitening, the log shape, and the
    # log variances of the other terms and of the noise. It leans towards a broad kernel of the L2 distance.
    kernel_centre: tuple[float, ...] = (-1.0, 0.0, 0.0, -1.0, -2.0)
    kernel_spread: tuple[float, ...] = (2.0, 0.5, 1.5, 4.0, 4.0)
    # Its distance takes one principal component for so many curves. Later ones belong to single training
    # curves, which would look farther apart than new ones do.
    curves_per_component: int = 5
    # It hands a linear term half its average slope in a component with this share of a curve's variance, and
    # less in smaller ones. The linear term's smooth prior would lose the slope there.
    minor_component: float = 0.1
    # It keeps one eigenfunction for so many curves, within these bounds.
    curves_per_eigenfunction: int = 2
    eigenfunctions: tuple[int, int] = (60, 200)
    # The errors' log variance is smoothed over this share of the times. A jagged one ties the smooth part of
    # the errors to fine detail, from which the fit would take a real effect for error.
    variance_bandwidth: float = 0.025
    # Bands take each coefficient's log prior variance to lie so many standard errors above its estimate.
    # With none they miss in directions where the predictors hardly vary, and with one they find little.
    prior_doubt: float = 0.5
    # The prior of a product's shape is not learned and is rougher than most, so bands count this share of it.
    product_share: float = 0.5
    # Bands spread this share of the smoothing bias evenly over time, and put the rest where the estimate is
    # rough, as measured in a window of so many times the fit's resolution. That makes them hold at a peak.
    even_share: float = 0.2
    local_width: float = 0.5
    # The bias grows by at most this factor, or the ends of filtered curves would flare.
    local_gain: float = 2.0
    # The rest decide only whether a note is given, and are set so that false alarms are rare.
    # A few curves dominate if they hold this share of a variable's variation, and the gap between their log
    # distance from the median and the next one is so many times the length of the others' tail.
    dominant_share: float = 0.25
    dominant_gap: float = 4.0
    # Near copies are so many times nearer to each other than chance would put them, and the distance grows so
    # many times faster at a cluster's edge than on either side, by so many standard errors.
    cluster_ratio: float = 1.5
    cluster_evidence: float = 4.0
    # Rows are not independent if the residuals' sums over runs of root n rows vary so many times too much.
    run_variance: float = 4.0
    # Beyond this skewness of a contrast's estimate, the test of its regions loses its level.
    skewed_contrast: float = 0.2
    # A basis is too small if finer detail explains this share of the residuals, by so many standard errors.
    lost_share: float = 0.02
    lost_evidence: float = 6.0
    # Below so many independent units for each product of a term, the bands of a rough surface fail.
    units_per_product: int = 2
    # A coefficient is called rough if its larger values change sign more often than this along s.
    rough_changes: int = 12


TUNING = Tuning()
